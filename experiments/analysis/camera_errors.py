"""What each camera offered, beside the truth, and whether it still stands where the lab believes."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from experiments.analysis.incidents import faults, while_driving
from experiments.analysis.steps import Steps
from experiments.storage.recorded_run import Array, Run
from smc.messages import MessageC
from testbed.bus.messages import LARGEST
from testbed.bus.routes import CENTER

SLOWEST_FRAME = 0.1
FAULT_MARGIN = 0.5  # an offer this near to a scripted fault may be touched by it
SMALLEST_BUMP = 0.035  # below a camera's own noise, a shift is not worth a calibration
PERSISTENCE = 1.5  # the correlation time allowed to the slow part of a healthy camera's error
SURPRISE = 24.0  # χ² with four degrees of freedom passes this once in 12,000 times
LAST_SHARES = (1.0, 0.5, 0.25)  # of the offers, each judged alone, since a bump may come during the run
FEWEST_OFFERS = 30
OUTLIER = 6.0  # in medians of the scatter

Complex = NDArray[np.complex128]  # points on the floor, as x + iy


@dataclass(frozen=True)
class Offers:
    """A sensor's Messages C, in order of capture. Errors are NaN unless it offers positions or ranges."""

    target: NDArray[np.str_]
    time: Array  # of capture, from the scenario's start
    latency: Array  # from capture until the SMC had it; NaN if it never did
    truth: Complex
    residual: Complex  # the offered position less the true one
    variance: Array  # as declared, on each of x and y
    ranged: bool = False  # its offers are ranges: `residual` is then real, and `variance` is a range's


def offers_of(run: Run) -> dict[str, Offers]:
    """The offers of each sensor that made any during the scenario."""
    made: dict[str, dict[tuple[str, int, float], MessageC]] = defaultdict(dict)
    arrived: dict[tuple[str, str, int], float] = {}
    for agent, time, offer in run.of(MessageC):
        if agent in (CENTER, offer.sensor) and 0 <= offer.captured - run.start <= run.plan.duration:
            made[offer.sensor][offer.vehicle, offer.frame, offer.captured] = offer
            if agent == CENTER:
                arrived.setdefault((offer.sensor, offer.vehicle, offer.frame), time)
    found = {}
    for sensor, distinct in made.items():
        offers = sorted(distinct.values(), key=lambda offer: offer.captured)
        target, captured = np.array([o.vehicle for o in offers]), np.array([o.captured for o in offers])
        arrival = np.array([arrived.get((sensor, o.vehicle, o.frame), np.nan) for o in offers])
        x, y, variance = np.array([_position(offer) for offer in offers]).T
        truth = np.empty(len(offers), complex)
        for car in set(target.tolist()):
            truth[target == car] = run.truth(car, captured[target == car])[:, :2] @ [1, 1j]
        residual, ranges = x + 1j * y - truth, np.array([_range(offer) for offer in offers])
        if ranged := all(offer.anchor is not None for offer in offers):
            apart = np.hypot(np.abs(truth - ranges[:, :2] @ [1, 1j]), ranges[:, 2])
            residual, variance = ranges[:, 3] - apart + 0j, ranges[:, 4]
        found[sensor] = Offers(
            target, captured - run.start, arrival - captured, truth, residual, variance, ranged
        )
    return found


def _position(offer: MessageC) -> tuple[float, float, float]:
    C, V, y = offer.measurement.C, offer.measurement.V, offer.measurement.y
    with suppress(ValueError, IndexError):
        i, j = C.index([1, 0, 0, 0]), C.index([0, 1, 0, 0])
        variance = (V[i][i] + V[j][j]) / 2
        if math.hypot(y[i], y[j]) < LARGEST and 0 < variance < LARGEST:
            return y[i], y[j], variance
    return math.nan, math.nan, math.nan


def _range(offer: MessageC) -> tuple[float, ...]:
    """The anchor's x, y and z, the distance and its variance."""
    with suppress(ValueError):
        (distance,), ((variance,),) = offer.measurement.y, offer.measurement.V
        if offer.anchor and math.hypot(*offer.anchor, distance) < LARGEST and 0 < variance < LARGEST:
            return *offer.anchor, distance, variance
    return (math.nan,) * 5


def sighted(steps: Steps, offers: Offers, dt: float) -> NDArray[np.bool_]:
    """Whether the sensor captured each step's target since the step before, or in its last 0.1 s."""
    seen = np.zeros(len(steps), bool)
    for car in np.unique(offers.target):
        captures, times = offers.time[offers.target == car], steps.time[steps.target == car] + 1e-6
        before, until = np.searchsorted(captures, [times - max(dt, SLOWEST_FRAME), times])
        seen[steps.target == car] = until > before
    return seen


def shape_unknown(run: Run, name: str, offers: Offers) -> list[str]:
    """The cars that a camera took for boxes although they may not be."""
    if name not in run.plan.cameras:
        return []
    cars = set(offers.target.tolist()) - set(run.plan.surfaces.get(name, ()))
    real, devices = run.manifest.backend == "hardware", run.plan.devices
    return sorted(car for car in cars & devices.keys() if real or devices[car].virtual.shape != "box")


def bump(run: Run, name: str, offers: Offers) -> float | None:
    """How far a camera misplaces cars (RMS), if neither noise nor a car's shape explains it; or None.

    A shape moves a car only along the line of sight. So where one is unknown, the errors across it must show
    the bump by themselves.
    """
    if shape_unknown(run, name, offers) and misplacement(run, name, offers, across=True) is None:
        return None
    return misplacement(run, name, offers)


def misplacement(run: Run, name: str, offers: Offers, across: bool = False) -> float | None:
    """How far a camera misplaces cars (RMS), if that is more than its noise explains; otherwise None.

    A camera that has moved shifts, turns and, if it tilted, stretches all that it sees. That is fitted in
    the frame in which it stands still, to the offers that no other trouble touched. After a finding of the
    cross-check there is no verdict: truth or a heading was wrong, and nobody knows since when.
    """
    if (device := run.plan.devices.get(name)) is None or device.camera is None:
        return None
    if run.ended.disagreed:
        return None
    place, residual = offers.truth, offers.residual
    if device.role != "rsu":
        carrier = run.truth(name, offers.time + run.start)
        back = np.exp(-1j * carrier[:, 2])
        place, residual = (place - carrier[:, :2] @ [1, 1j]) * back, residual * back
    if across:
        sight = place + _to_middle(run, name, offers) - complex(*run.plan.cameras[name].position[:2])
        side = 1j * np.exp(1j * np.angle(sight))
        residual = side * (residual * side.conj()).real
    rows = np.flatnonzero(~np.isnan(residual) & ~_troubled(run, name, offers))
    for share in LAST_SHARES:
        if len(last := rows[int((1 - share) * len(rows)) :]) < FEWEST_OFFERS:
            break
        scatter = np.abs(
            residual[last] - np.median(residual[last].real) - 1j * np.median(residual[last].imag)
        )
        kept = last[scatter <= OUTLIER * np.median(scatter)]  # not, say, another car taken for the target
        patterns = _patterns(place[kept], side[kept] if across else None)
        shift, surprise = _fit(offers, kept, residual[kept], patterns, axes=1 if across else 2)
        if shift > SMALLEST_BUMP and surprise > SURPRISE:
            return shift
    return None


def _to_middle(run: Run, name: str, offers: Offers) -> Complex:
    """From each offered car's rear axle to its middle, which the line of sight passes through."""
    steps = np.zeros(len(offers.time), complex)
    for car in set(offers.target.tolist()) & run.plan.devices.keys():
        size, times = run.plan.devices[car].size, offers.time[offers.target == car] + run.start
        heading = run.truth(car, times)[:, 2]
        if run.plan.devices[name].role != "rsu":
            heading = heading - run.truth(name, times)[:, 2]
        steps[offers.target == car] = (size.length / 2 - size.overhang) * np.exp(1j * heading)
    return steps


def _patterns(place: Complex, side: Complex | None) -> list[Complex]:
    """Orthonormal displacements that a moved camera gives these places; with `side`, only those along it."""
    patterns = [np.ones(len(place), complex), place - place.mean()]
    if side is None:
        return [pattern / norm for pattern in patterns if (norm := np.linalg.norm(pattern)) > 1e-6]
    parts = [(turn * pattern * side.conj()).real for pattern in patterns for turn in (1, 1j)]
    columns, sizes, _ = np.linalg.svd(np.transpose(parts), full_matrices=False)
    return [side * column for column in columns.T[sizes > 0.03 * sizes[0]]]


def _troubled(run: Run, name: str, offers: Offers) -> NDArray[np.bool_]:
    """The offers in a hold, after the stop, or near a scripted fault of something that they rest on.

    That is the camera, ground truth, and the heading by which a box becomes a rear axle's place.
    """
    times = offers.time
    troubled = ~while_driving(run, times + run.start)
    for fault in faults(run):
        during = (times > fault.start - FAULT_MARGIN) & (times < fault.end + FAULT_MARGIN)
        if fault.part == "mocap" or (fault.device == name and fault.part in ("camera", "imu")):
            troubled |= during
        elif fault.part == "imu":
            troubled |= during & (offers.target == fault.device)
    return troubled


def _fit(
    offers: Offers, rows: NDArray[np.intp], residual: Complex, patterns: list[Complex], axes: int
) -> tuple[float, float]:
    """The RMS of the fitted displacement, and its χ² under a healthy camera's noise.

    The noise's fast part shows between one frame and the next. All the rest, up to the declared variance or
    the scatter about the fit, is taken to persist, and so averages out slowly.
    """
    times, targets, declared = offers.time[rows], offers.target[rows], offers.variance[rows].mean()
    amounts = [np.vdot(pattern, residual) for pattern in patterns]
    rest = residual - np.dot(amounts, patterns)
    changes = np.concatenate([np.diff(rest[targets == car]) for car in np.unique(targets)])
    fast = float(np.mean(np.abs(changes) ** 2)) / (2 * axes)
    slow = max(max(declared, float(np.mean(np.abs(rest) ** 2)) / axes) - fast, 0.0)
    surprise = sum(
        abs(amount) ** 2 / (fast + slow * _persistence(times, pattern))
        for amount, pattern in zip(amounts, patterns, strict=True)
    )
    return float(np.linalg.norm(amounts)) / math.sqrt(len(rows)), float(surprise)


def _persistence(times: Array, weights: Complex) -> float:
    """Σᵢⱼ w̄ᵢ wⱼ exp(−|tᵢ − tⱼ| / τ), in one pass."""
    total, earlier = 0.0, 0j
    decays = np.exp(-np.diff(times, prepend=times[0]) / PERSISTENCE)
    for weight, decay in zip(weights.tolist(), decays.tolist(), strict=True):
        earlier *= decay
        total += (weight.conjugate() * (weight + 2 * earlier)).real
        earlier += weight
    return total
