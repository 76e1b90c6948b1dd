"""Path following as in the paper: pure pursuit for steering, and PI on speed."""

import math
from collections.abc import Sequence

import numpy as np

from testbed.geometry import wrap
from testbed.schema.inventory import Device
from testbed.schema.plan import CarPlan

KP, KI = 3.0, 0.1
LOOKAHEAD_WHEELBASES, LOOKAHEAD_SECONDS = 2.0, 0.3
MAX_POINTS = 20_000
ARRIVED = 0.01  # the speed for less than this could lie in a motor's dead band


class Track:
    """A path as evenly spaced points x + iy, however its waypoints were spaced."""

    def __init__(self, car: CarPlan, wheelbase: float) -> None:
        corners = np.array([complex(*point) for point in car.path + (car.path[:1] if car.closed else [])])
        along = np.concatenate([[0.0], np.cumsum(np.abs(np.diff(corners)))])
        count = min(max(round(8 * along[-1] / wheelbase), 8), MAX_POINTS)
        points = np.interp(np.linspace(0, along[-1], count + 1), along, corners)
        own = car.speeds + car.speeds[: car.closed] if car.speeds else None
        self.speeds = np.interp(np.linspace(0, along[-1], count + 1), along, own) if own else None
        self.closed = car.closed
        self.points = points[:-1] if car.closed else points
        self.spacing = float(along[-1] / count)
        directions = np.angle(np.diff(points))
        self.directions = directions if car.closed else np.append(directions, directions[-1])

    def distance(self, x: float, y: float) -> float:
        """How far a point is from the path."""
        return float(np.abs(self.points - complex(x, y)).min())

    def join(self, x: float, y: float, heading: float) -> int:
        """Where a car joins the path: nearby and, where the path crosses itself, in the car's direction."""
        misalignment = 1 - np.cos(self.directions - heading)
        return int((np.abs(self.points - complex(x, y)) + 10 * self.spacing * misalignment).argmin())

    def index(self, number: int) -> int:
        """A point's number, wrapped around a closed path or held at an open one's end."""
        return number % len(self.points) if self.closed else min(number, len(self.points) - 1)


class Follower:
    """Turns a car's state into steering and speed."""

    def __init__(self, car: CarPlan, device: Device) -> None:
        self.reference = car.speed
        self.speed = car.initial[3] if car.initial else 0.0
        self._track, self._device = Track(car, device.wheelbase), device
        self._here: int | None = None
        self._integral = 0.0

    def steer(self, state: Sequence[float]) -> float:
        """The steering angle of the arc through the point one lookahead further along the path."""
        x, y, heading, _ = state
        track, wheelbase, car = self._track, self._device.wheelbase, complex(x, y)
        lookahead = LOOKAHEAD_WHEELBASES * wheelbase + LOOKAHEAD_SECONDS * self.speed
        reach = math.ceil(lookahead / track.spacing)
        if self._here is None:
            self._here = track.join(x, y, heading)
        first = self._here - reach if track.closed else max(self._here - reach, 0)
        near = track.points.take(range(first, self._here + reach), mode="wrap" if track.closed else "clip")
        self._here = track.index(first + int(np.abs(near - car).argmin()))
        goal = complex(track.points[track.index(self._here + reach)]) - car
        bearing = wrap(math.atan2(goal.imag, goal.real) - heading)
        steering = math.atan2(2 * wheelbase * math.sin(bearing), max(abs(goal), lookahead / 2))
        return max(-self._device.max_steering, min(self._device.max_steering, steering))

    def accelerate(self, speed: float, dt: float) -> float:
        """Integrate the PI loop's acceleration into `self.speed`, which is what drive boards take."""
        reference = min(self.reference, self._path_speed(), self._speed_to_end())
        error = reference - speed
        wanted = self.speed + (KP * error + KI * self._integral) * dt
        # The ceiling keeps a frozen encoder from winding the car up to full speed.
        ceiling = min(self._device.max_speed, 1.25 * reference + 0.1) if reference > 0 else 0.0
        before, self.speed = self.speed, max(0.0, min(ceiling, wanted))
        if self.speed == wanted:
            self._integral += error * dt
        return (self.speed - before) / dt

    def _path_speed(self) -> float:
        """The path's own speed, taken as far ahead as the loop lags."""
        track = self._track
        if track.speeds is None:
            return math.inf
        return float(track.speeds[track.index((self._here or 0) + round(self.speed / KP / track.spacing))])

    def brake(self, dt: float) -> float:
        """Follow a car that its board is bringing to rest, and give the acceleration."""
        before, self.speed, self._integral = self.speed, max(0.0, self.speed - self._device.braking * dt), 0.0
        return (self.speed - before) / dt

    def _speed_to_end(self) -> float:
        """The speed from which gentle braking ends a wheelbase short of an open path's end."""
        if self._track.closed or self._here is None:
            return math.inf
        left = (len(self._track.points) - 1 - self._here) * self._track.spacing - self._device.wheelbase
        return math.sqrt(left * self._device.braking / 2) if left > ARRIVED else 0.0
