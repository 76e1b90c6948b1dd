"""A reader of the UTIAS MRCLAM recordings (Leung, Halpern, Barfoot and Liu, 2011).

One robot is the target. The other four are observers whose own pose is known, and sell their camera's
sightings of it. The target's onboard sensors are emulated from Vicon and its odometry log.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.logs.motion import last_in_each_step
from experiments.logs.serving import Drive, logged_plan, position_offer, serve
from experiments.planning.traces import there_and_back
from smc.checks import Array
from smc.estimator import check_estimator
from smc.levels import TESTBED_LEVELS, Level
from smc.messages import MessageA, MessageB, MessageC
from smc.noise import CameraNoise
from smc.selection import Selector, find_selector
from testbed.errors import InputError
from testbed.files import read_text
from testbed.recording.record_kinds import Estimate, Notice, Reading, StepInput
from testbed.schema.plan import Noise, Plan

ROBOTS = (1, 2, 3, 4, 5)
STEP = 0.25
PROCESS = (1e-5, 1e-5, 2e-3, 1e-4)
INITIAL_VARIANCE = 0.05
ONBOARD_VARIANCE = (0.5**2, 0.5**2, 0.02, 0.03**2)
RANGE_SIGMA, BEARING_SIGMA = 0.11, 0.015
COST = 1.0
LEVELS, LEVEL = TESTBED_LEVELS, 2
LONGEST_GAP = 0.25
"""Vicon is not interpolated across a longer silence."""


@dataclass(frozen=True)
class Robot:
    """One robot's logs, each in order of time."""

    truth: Array
    """Time, x, y and unwrapped heading."""
    odometry: Array
    """Time, commanded speed and commanded turn rate."""
    sightings: Array
    """Time, the barcode seen, range and bearing."""
    barcode: int

    def poses(self, times: Array) -> Array:
        """Vicon's x, y and unwrapped heading at `times`; NaN in a gap or outside the record."""
        stamps = self.truth[:, 0]
        poses = np.column_stack([np.interp(times, stamps, column) for column in self.truth[:, 1:].T])
        after = np.searchsorted(stamps, times).clip(1, len(stamps) - 1)
        outside = (times < stamps[0]) | (times > stamps[-1])
        poses[outside | (stamps[after] - stamps[after - 1] > LONGEST_GAP)] = np.nan
        return poses

    def commands(self, times: Array) -> Array:
        """The logged speed and turn rate in force at `times`. A command holds until the next."""
        return self.odometry[np.searchsorted(self.odometry[:, 0], times, side="right") - 1, 1:]


Dataset = dict[int, Robot]


@dataclass(frozen=True)
class StepResult:
    """One step of one target. Times count from its first step."""

    time: float
    truth: Array | None
    """x, y, heading and speed by Vicon, or None in a gap."""
    estimate: Array
    covariance: Array
    bounds: Array
    onboard_estimate: Array
    a: MessageA
    offers: list[MessageC]
    b: MessageB


def read_dataset(folder: Path | str) -> Dataset:
    """Read one MRCLAM recording: `Barcodes.dat` and three files for each of five robots."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give the one that holds MRCLAM's Barcodes.dat")
    barcodes = {int(subject): int(code) for subject, code in _table(folder / "Barcodes.dat", 2, least=1)}
    data = {}
    for number in ROBOTS:
        if number not in barcodes:
            raise InputError(f"{folder / 'Barcodes.dat'} has no line for robot {number}")
        truth = _table(folder / f"Robot{number}_Groundtruth.dat", 4, least=2)
        truth[:, 3] = np.unwrap(truth[:, 3])
        odometry = _table(folder / f"Robot{number}_Odometry.dat", 3, least=2)
        sightings = _table(folder / f"Robot{number}_Measurement.dat", 4, least=0)
        data[number] = Robot(truth, odometry, sightings, barcodes[number])
    return data


def _table(path: Path, columns: int, least: int) -> Array:
    """The rows of a data file, sorted by their first column."""
    lines = read_text(path).splitlines()
    table = _parse(lines, columns)
    if table is None:
        number = next(number for number, line in enumerate(lines, 1) if _parse([line], columns) is None)
        found = lines[number - 1].strip()[:60]
        raise InputError(f"{path}, line {number}: expected {columns} finite numbers, found {found!r}")
    if len(table) < least:
        raise InputError(f"{path} has {len(table)} lines of data, too few to use; unpack the recording again")
    return table[np.argsort(table[:, 0], kind="stable")]


def _parse(lines: list[str], columns: int) -> Array | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about having no data, which the caller judges
            table = np.loadtxt(lines, ndmin=2)
    except ValueError:
        return None
    if table.size and (table.shape[1] != columns or not np.isfinite(table).all()):
        return None
    return table.reshape(-1, columns)


def plan_for(
    robots: Sequence[int],
    *,
    estimator: str = "robust",
    selector: str = "all",
    seed: int = 0,
    level: Level = LEVEL,
    certificate: str = "ellipsoid",
) -> Plan:
    """The protocol's settings, for a run in which these robots are the targets."""
    position, _, heading, speed = ONBOARD_VARIANCE
    return logged_plan(
        [f"robot{number}" for number in robots],
        STEP,
        Noise(PROCESS, INITIAL_VARIANCE, position**0.5, heading, speed),
        {f"robot{number}": CameraNoise(latency=0.0) for number in ROBOTS},
        name="mrclam",
        seed=seed,
        estimator=estimator,
        selector=selector,
        certificate=certificate,
        p=0.95,
        levels={number: list(box) for number, box in LEVELS.items()},
        level=level,
    )


def drive_of(data: Dataset, robot: int, plan: Plan, trace: Array | None = None) -> Drive:
    """One robot's whole record. The plan's seed draws the emulated onboard noise.

    A `trace`, as `read_trace` gives it, takes the place of the fix's white noise. The robots start at evenly
    spaced places of its way there and back.
    """
    if robot not in data:
        raise InputError(f"there is no robot {robot}; choose from {', '.join(map(str, data))}")
    times, truth = _timeline(data[robot], robot)
    ages, commands = np.arange(len(times)) * STEP, data[robot].commands(times).tolist()
    noise = np.random.default_rng([plan.seed, robot]).normal(size=truth.shape) * np.sqrt(ONBOARD_VARIANCE)
    if trace is not None:
        played = there_and_back(trace, ages + 2 * trace[-1, 0] * robot / len(ROBOTS))
        noise[:, :2] = played * np.sqrt(ONBOARD_VARIANCE[:2])
    inputs, start = [], [*truth[0, :3].tolist(), commands[0][0]]
    for step, (x, y, heading, _) in enumerate((truth + noise).tolist()):
        now, seen = step * STEP, not math.isnan(x)
        readings = (
            Reading(now, [x, y], ONBOARD_VARIANCE[0]) if seen else None,
            Reading(now, [heading], 0.0) if seen else None,
            Reading(now, [commands[step][0]], 0.0),  # a real reading, with an error of its own
        )
        control = [commands[max(step - 1, 0)][1], 0.0]
        inputs.append(StepInput(step, now, control, *readings, plan.level, None, None if step else start))
    return Drive(f"robot{robot}", inputs, _offers(data, robot, times), np.column_stack([ages, truth]))


def run_robot(
    data: Dataset,
    robot: int,
    *,
    estimator: str = "robust",
    selector: str | Selector = "all",
    seed: int = 0,
    level: Level = LEVEL,
    trace: Array | None = None,
    certificate: str = "ellipsoid",
) -> Iterator[StepResult]:
    """Serve one robot over its whole record, without recording it."""
    check_estimator(estimator)
    plan = plan_for([robot], estimator=estimator, seed=seed, level=level, certificate=certificate)
    drive, said = drive_of(data, robot, plan, trace), dict[type, Any]()
    for _, now, record in serve(drive, plan, find_selector(selector)):
        said[type(record)] = record
        if isinstance(record, Estimate):
            if record.missed:
                raise InputError(
                    f"the center refused step {record.step} of robot {robot}: {said[Notice].text}"
                )
            truth, offers = drive.truth[record.step, 1:], drive.offers[record.step]
            state, P, box, alone = map(
                np.array, (record.state, record.covariance, record.certified, record.onboard)
            )
            known = None if np.isnan(truth).any() else truth
            yield StepResult(now, known, state, P, box, alone, said[MessageA], offers, said[MessageB])


def _timeline(target: Robot, number: int) -> tuple[Array, Array]:
    """The steps' times, from the first that Vicon saw, and the true state at each."""
    logs = (target.truth[:, 0], target.odometry[:, 0])
    times = np.arange(max(log[0] for log in logs), min(log[-1] for log in logs), STEP)
    poses = target.poses(times)
    seen = np.flatnonzero(~np.isnan(poses[:, 0]))
    if len(seen) < 2:
        raise InputError(
            f"robot {number}'s ground truth and odometry do not overlap; are they of one recording?"
        )
    times, poses = times[seen[0] :], poses[seen[0] :]
    vx, vy = (
        np.gradient(np.interp(times, target.truth[:, 0], target.truth[:, axis]), STEP) for axis in (1, 2)
    )
    heading = (poses[:, 2] + math.pi) % math.tau - math.pi
    return times, np.column_stack([poses[:, :2], heading, vx * np.cos(heading) + vy * np.sin(heading)])


def _offers(data: Dataset, robot: int, times: Array) -> list[list[MessageC]]:
    """For each step, every observer's last sighting of the target since the step before, as a position."""
    offers: list[list[MessageC]] = [[] for _ in times]
    for number, observer in data.items():
        log = observer.sightings
        rows = log[(log[:, 1] == data[robot].barcode) & (log[:, 2] > 0) & (number != robot)]
        poses = observer.poses(rows[:, 0])
        placed = np.flatnonzero(~np.isnan(poses[:, 0])).tolist()
        for step, index in last_in_each_step(times, rows[placed, 0]).items():
            frame = placed[index]
            time, _, distance, bearing = rows[frame]
            sighting = float(time - times[0]), *_position(poses[frame], distance, bearing)
            offers[step].append(position_offer(f"robot{number}", f"robot{robot}", frame, *sighting, COST))
    return offers


def _position(observer: Array, distance: float, bearing: float) -> tuple[Array, Array]:
    """Where a sighting puts the target, and the covariance of that."""
    along = np.array([math.cos(observer[2] + bearing), math.sin(observer[2] + bearing)])
    across = np.array([-along[1], along[0]])
    V = RANGE_SIGMA**2 * np.outer(along, along) + (BEARING_SIGMA * distance) ** 2 * np.outer(across, across)
    return observer[:2] + distance * along, V
