"""From a user's logs, each at its own rate, to what each step of the service consumes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace as copy_with

from devices.agents.gps import Gps
from experiments.logs import doubts
from experiments.logs.description import TARGET, Description, Gyro, LoggedSensor
from experiments.logs.motion import (
    EARLY,
    Odometry,
    first_heading,
    has_headings,
    last_in_each_step,
    track_at,
    true_states,
)
from experiments.logs.serving import Drive, position_offer
from experiments.logs.sources import Log
from experiments.planning.traces import read_trace, stretch
from experiments.trajectories.trajectory import Array, Trajectory
from smc.messages import MessageC
from smc.ranges import range_offer
from testbed.errors import InputError
from testbed.geometry import Pose
from testbed.recording.record_kinds import Reading, StepInput
from testbed.schema.plan import Plan

MOST_STEPS = 1_000_000


class Stepper:
    """Reads every log that a description names. `folder_of` says where the paths under a key start."""

    def __init__(self, logs: Description, folder_of: Callable[[str], Path]) -> None:
        self.warnings: list[str] = []
        self._logs, self._folder_of = logs, folder_of
        wheels = Log(logs.odometry, folder_of("odometry"))
        rows = wheels.readings("odometry", None if logs.turn_rate is None else 1)
        spans, gyro, truth, fixes = {wheels.name: rows[:, 0]}, None, None, None
        first, last = rows[0, 0], rows[-1, 0]
        if logs.turn_rate is not None:
            imu = Log(logs.turn_rate, folder_of("turn_rate"))
            gyro = imu.readings("turn rates")
            gyro[:, 1] *= logs.turn_rate.scale if isinstance(logs.turn_rate, Gyro) else 1.0
            spans[f"the turn rate in {imu.name}"] = gyro[:, 0]
            first, last = _overlap(spans)
            self.warnings += doubts.of_gyro(imu.name, gyro[:, 1])
        motion = " with ".join(spans)
        if logs.truth is not None:
            truth = Log(logs.truth, folder_of("truth")).poses()
            truth = truth if has_headings(truth) else replace(truth, quaternions=None)
            spans[truth.name] = truth.times
            self.warnings += doubts.of_frame(truth.name, truth)
        if logs.position and (source := logs.position.source):
            fixes = Log(source, folder_of("position")).poses()
        begin, end = _overlap(spans | ({fixes.name: fixes.times} if fixes and not truth else {}))
        if logs.start is not None:
            begin = first
        elif placed := truth or fixes:  # at the first pose, which may come after a gap
            begin = placed.times[np.searchsorted(placed.times, begin - EARLY)]
        end = end if truth else last
        self._origin, self.times = begin, _steps(end - begin, logs.step, wheels.name)
        self._truth, self._fixes = (poses and self._shifted(poses) for poses in (truth, fixes))
        for log in (rows, gyro):
            if log is not None:
                log[:, 0] -= begin
        self._odometry = Odometry(rows, self.times, gyro)
        track = track_at(self._truth, self.times) if self._truth else None
        self.warnings += doubts.of_odometry(motion, self._odometry, self.times, track)

    @property
    def has_headings(self) -> bool:
        """Whether the heading can be judged."""
        return self._truth is not None and self._truth.quaternions is not None

    def drive(self, plan: Plan) -> Drive:
        """The vehicle's inputs, the offers to it and its truth, in seconds from the first step."""
        odometry, fixes, inputs = self._odometry, self._positions(plan), []
        for step, time in enumerate(self.times.tolist()):
            speed = Reading(time, [odometry.readings[step]], 0.0) if step in odometry.readings else None
            control, initial = [float(odometry.turns[step]), 0.0], None if step else self._start()
            readings, doubt = (fixes.get(step), None, speed), odometry.doubt(step)
            inputs.append(StepInput(step, time, control, *readings, plan.level, None, initial, doubt))
        offers: list[list[MessageC]] = [[] for _ in inputs]
        for name, sensor in self._logs.sensors.items():
            for step, offer in self._offers(name, sensor).items():
                offers[step].append(offer)
        moments = np.union1d(self.times, [offer.captured for some in offers for offer in some])
        truth = true_states(self._truth, moments, self.times, odometry) if self._truth else np.empty((0, 5))
        return Drive(TARGET, inputs, offers, truth)

    def _shifted(self, poses: Trajectory) -> Trajectory:
        return replace(poses, times=poses.times - self._origin, lost=poses.lost - self._origin)

    def _start(self) -> list[float]:
        speed, poses = self._odometry.readings[0], self._truth or self._fixes
        if self._logs.start is not None:
            return [*self._logs.start, speed]
        assert poses is not None
        track, headings = track_at(poses, self.times)
        noise = self._logs.position.noise if self._logs.position and poses is self._fixes else None
        heading = headings[0] if self.has_headings else first_heading(track, self._odometry, noise or 0.0)
        if heading is None:
            self.warnings.append(f"{poses.name} shows no heading to start from, so it is 0. Give `start`")
        return [float(track[0].real), float(track[0].imag), float(heading or 0.0), speed]

    def _positions(self, plan: Plan) -> dict[int, Reading]:
        """The fix of each step that has one."""
        position, poses = self._logs.position, self._fixes
        if position is None:
            return {}
        if poses is not None:
            assert position.noise is not None
            chosen = self._chosen(poses.name, _places(poses), position.noise)
            return {step: Reading(time, xy, position.noise**2) for step, (time, *xy) in chosen.items()}
        assert self._truth is not None
        if position.trace is not None:
            trace = read_trace(self._folder_of("position.trace") / Path(position.trace).expanduser())
            played = stretch(trace, position.trace_start, self.times[-1] + 1)
            plan = copy_with(plan, traces={position.trace_key: played})
        gps, fixes = Gps(TARGET, plan), {}
        gps.fault, track = position.fault, track_at(self._truth, self.times)[0].tolist()
        for step, (time, place) in enumerate(zip(self.times.tolist(), track, strict=True)):
            if not math.isnan(place.real) and (
                fix := gps.fix(time, Pose.planar(place.real, place.imag, 0.0))
            ):
                fixes[step] = Reading(time, [fix.x, fix.y], fix.variance)
        return fixes

    def _offers(self, name: str, sensor: LoggedSensor) -> dict[int, MessageC]:
        """A sensor's newest reading at each step. The step is its frame."""
        log, sigma = Log(sensor, self._folder_of(f"sensors.{name}")), math.sqrt(sensor.variance)
        if sensor.position is None:
            V = sensor.variance * np.eye(2)
            chosen = self._chosen(log.name, _places(self._shifted(log.poses())), sigma)
            return {
                step: position_offer(name, TARGET, step, time, np.array(xy), V, sensor.cost)
                for step, (time, *xy) in chosen.items()
            }
        ranges = log.readings("ranges") - [self._origin, 0]
        echoes = ranges[ranges[:, 1] > 0]  # many a logger writes 0 or -1 for none
        offer = partial(range_offer, anchor=sensor.position, variance=sensor.variance, cost=sensor.cost)
        chosen = self._chosen(log.name, echoes, sigma, sensor.position)
        return {step: offer(name, TARGET, step, time, distance=r) for step, (time, r) in chosen.items()}

    def _chosen(
        self, name: str, rows: Array, sigma: float, anchor: list[float] | None = None
    ) -> dict[int, list[float]]:
        """The last row since the step before, for each step that has one. Warns if they look wrong."""
        chosen = last_in_each_step(self.times, rows[:, 0] - EARLY)
        if not chosen:
            own = f"from {_span(rows[:, 0] + self._origin)}" if len(rows) else "nothing"
            self.warnings.append(
                f"{name} has no reading during the drive, which is from {_span(self.times + self._origin)}. "
                f"It reads {own}; if its clock differs, give its `time_offset`"
            )
        elif self._truth is not None:
            self.warnings += doubts.of_readings(
                name, rows, track_at(self._truth, rows[:, 0])[0], sigma, anchor
            )
        return {step: rows[index].tolist() for step, index in chosen.items()}


def _places(poses: Trajectory) -> Array:
    return np.column_stack([poses.times, poses.positions[:, :2]])


def _span(stamps: Array) -> str:
    return f"{stamps[0]:.2f} to {stamps[-1]:.2f} s"


def _overlap(spans: dict[str, Array]) -> tuple[float, float]:
    begin, end = max(stamps[0] for stamps in spans.values()), min(stamps[-1] for stamps in spans.values())
    if begin >= end:
        found = "; ".join(f"{name} is from {_span(stamps)}" for name, stamps in spans.items())
        raise InputError(f"the logs share no time: {found}. If a clock differs, give its `time_offset`.")
    return begin, end


def _steps(seconds: float, step: float, name: str) -> Array:
    count = math.floor((seconds + EARLY) / step) + 1
    if count < 2:
        raise InputError(f"{name}: the drive lasts {seconds:g} s, less than one `step` of {step:g} s.")
    if count > MOST_STEPS:
        raise InputError(
            f"{name}: the drive lasts {seconds:,.0f} s, or over {MOST_STEPS:,} steps. Check that its times "
            "are in seconds, or titled like `time (ms)`, and that none is astray; or take a longer `step`."
        )
    return np.round(np.arange(count) * step, 6)
