"""A path, and a car's place on it."""

import cmath
import math

import numpy as np

from testbed.geometry import wrap
from testbed.schema.plan import CarPlan

MAX_POINTS = 20_000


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
        self._points: list[complex] = self.points.tolist()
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

    def nearest(self, x: float, y: float, first: int, end: int) -> int:
        """Which of the points numbered from `first` to before `end` is nearest to this one."""
        points, count, place = self._points, len(self._points), complex(x, y)
        nearest = number = first
        least = abs(points[self.index((first + end) // 2)] - place) + 1e-9
        while number < (end if self.closed or end < count else count):
            distance = abs(points[number % count] - place)
            if distance < least:
                nearest, least = number, distance
            hopeless = (distance - least) / self.spacing  # each point is at most a spacing nearer
            number += 1 + int(hopeless) if hopeless > 1.0 else 1
        return self.index(nearest)

    def index(self, number: int) -> int:
        """A point's number, wrapped around a closed path or held at an open one's end."""
        return number % len(self.points) if self.closed else min(number, len(self.points) - 1)


class Course:
    """The path from where the car is on it. `ahead` is in metres along the path, and may be negative."""

    def __init__(self, track: Track, wheelbase: float) -> None:
        self.time = 0.0
        """Of this step, in seconds since the start."""
        self.speed = 0.0
        """What the car was last told to drive at."""
        self.limit = 0.0
        """The speed that the scenario and the path ask for here."""
        self.here = 0
        self._track, self._span = track, math.ceil(wheelbase / track.spacing)

    def point(self, ahead: float = 0.0) -> tuple[float, float]:
        """x and y."""
        point = self._point(self._number(ahead))
        return point.real, point.imag

    def direction(self, ahead: float = 0.0) -> float:
        """The path's heading, over a wheelbase to either side, which smooths the waypoints' corners."""
        return self._direction(self._number(ahead))

    def curvature(self, ahead: float = 0.0) -> float:
        """1 / radius, positive to the left."""
        number, span = self._number(ahead), self._span
        turn = wrap(self._direction(number + span) - self._direction(number - span))
        return turn / (2 * span * self._track.spacing)

    def offset(self, x: float, y: float) -> float:
        """How far a point is to the left of the path's tangent here."""
        return ((complex(x, y) - self._point(self.here)) * cmath.rect(1, -self.direction())).imag

    def _number(self, ahead: float) -> int:
        return self.here + math.ceil(ahead / self._track.spacing)

    def _point(self, number: int) -> complex:
        track = self._track
        return complex(track.points.item(track.index(number if track.closed else max(number, 0))))

    def _direction(self, number: int) -> float:
        number = number if self._track.closed else self._track.index(max(number, 0))
        return cmath.phase(self._point(number + self._span) - self._point(number - self._span))
