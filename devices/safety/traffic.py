"""Foresees where a car's braking run comes too near another car, on its path or parked."""

import cmath
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from devices.control import Track
from devices.guard import CLEARANCE, Motion, braking_distance, closing
from devices.safety.rehearsal import AGE, rehearse, top_speed
from testbed.schema.plan import Plan

Places = Mapping[str, tuple[float, float, float]]  # x, y and heading
Complex = NDArray[np.complex128]

GRAIN = 0.05  # between the places that are compared
MOST_PLACES = 1000
HORIZON = 120.0  # seconds, after which nobody can say where two cars are relative to each other
LEEWAY = 0.05  # by which a healthy virtual car differs from a perfect one, at the end of its braking run
HEALTHY_GPS, HEALTHY_VARIANCE = 0.02, 0.02  # the noise up to which that holds


class _Sweep(NamedTuple):
    """The floor that a car takes up, as lines of this width from its tail to where its nose would stop."""

    tails: Complex
    lines: Complex
    width: float


class Meeting(NamedTuple):
    """When a perfect car would be stopped for closing on another, and how it is moving then."""

    time: float
    motion: Motion


class Traffic:
    """The cars whose places are known: those with a path, and the `parked`."""

    def __init__(self, plan: Plan, parked: Places) -> None:
        self._plan, self.parked = plan, parked
        self.cars = [*plan.cars, *parked]
        self._tracks = {name: Track(car, plan.devices[name].wheelbase) for name, car in plan.cars.items()}
        self._drives: dict[str, list[Motion]] = {}
        self._sweeps: dict[tuple[str, float], _Sweep] = {}

    def spare(self, name: str, other: str, speed: float | None = None, others: float | None = None) -> float:
        """What the guard leaves between two cars at their worst places, at these speeds or their top ones."""
        return _spare(self._sweep(name, speed), self._sweep(other, others))

    def spare_as_driven(self, name: str, other: str) -> float:
        """The same, for only the places that they reach, and the speeds that they have there."""
        return _spare(*(self._swept(car, self._drive(car)) for car in (name, other)))

    def meeting(self, name: str, other: str, clearance: float = CLEARANCE) -> Meeting | None:
        """The first, if both keep to the plan's timing."""
        sizes, theirs = (self._plan.devices[name].size, self._plan.devices[other].size), self._drive(other)
        for step, motion in enumerate(self._drive(name)):
            if closing(sizes, motion, theirs[step % len(theirs)], clearance) is not None:
                return Meeting(step * self._plan.dt, motion)
        return None

    def certain_meeting(self, name: str, other: str) -> Meeting | None:
        """One with a parked car, by a clear margin, and before anything can take the car off its course."""
        plan, device = self._plan, self._plan.devices[name]
        flawless = device.virtual.car == type(device.virtual.car)() and device.calibration is None
        noise = plan.noise
        quiet = (
            noise.position <= HEALTHY_GPS
            and max(noise.heading_variance, noise.speed_variance) <= HEALTHY_VARIANCE
        )
        usual = plan.controller == "pure_pursuit" and not (plan.plugins or plan.triggers)
        if not (other in self.parked and flawless and quiet and usual):
            return None
        faults = [one.at for one in plan.events if one.position or one.imu or one.encoder or one.mocap]
        meeting = self.meeting(name, other, CLEARANCE - LEEWAY)
        return meeting if meeting and meeting.time < min([plan.duration - 0.5, *faults]) else None

    def _drive(self, name: str) -> list[Motion]:
        if name in self.parked:
            x, y, heading = self.parked[name]
            return [Motion(complex(x, y), cmath.rect(1, heading), 0j, 0.0)]
        if name not in self._drives:
            self._drives[name] = list(rehearse(self._plan, name, seconds=HORIZON))
        return self._drives[name]

    def _sweep(self, name: str, speed: float | None) -> _Sweep:
        if name in self.parked:
            return self._swept(name, self._drive(name))
        speed = top_speed(self._plan, name) if speed is None else speed
        if (name, speed) not in self._sweeps:
            track, run = self._tracks[name], braking_distance(self._plan, name, speed, AGE)
            self._sweeps[name, speed] = self._lines(name, track.points, np.exp(1j * track.directions), run)
        return self._sweeps[name, speed]

    def _swept(self, name: str, motions: list[Motion]) -> _Sweep:
        rows = np.array([(one.position, one.direction, one.run) for one in motions]).reshape(-1, 3)
        return self._lines(name, rows[:, 0], rows[:, 1], np.abs(rows[:, 2]))

    def _lines(
        self, name: str, places: Complex, directions: Complex, runs: NDArray[np.float64] | float
    ) -> _Sweep:
        size = self._plan.devices[name].size
        tails = places + (size.width / 2 - size.overhang) * directions
        lines = (max(size.length - size.width, 1e-3) + runs) * directions
        kept = np.unique(np.round((tails + lines) / GRAIN), return_index=True)[1]
        kept = kept[:: 1 + len(kept) // MOST_PLACES]
        return _Sweep(tails[kept], lines[kept], size.width)


def _spare(a: _Sweep, b: _Sweep) -> float:
    """The least gap beyond the clearance. Two lines are nearest at an end of one, until they cross."""
    needed = (a.width + b.width) / 2 + CLEARANCE
    apart = np.abs((a.tails + a.lines / 2)[:, None] - (b.tails + b.lines / 2))
    reach = (np.abs(a.lines)[:, None] + np.abs(b.lines)) / 2
    i, j = np.nonzero(apart - reach <= apart.min(initial=math.inf))
    least = math.inf
    for (one, rows), (two, columns) in (((a, i), (b, j)), ((b, j), (a, i))):
        lines, offsets = one.lines[rows], two.tails[columns] - one.tails[rows]
        for ends in (offsets, offsets + two.lines[columns]):
            least = min(least, np.abs(ends - (ends / lines).real.clip(0, 1) * lines).min(initial=math.inf))
    return float(least - needed)
