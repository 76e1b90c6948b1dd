"""A path as the line through its waypoints."""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from testbed.errors import InputError

SAME_POINT = 1e-6

Point = tuple[float, float]


class Waypoints(Struct, frozen=True):
    """Points in driving order, in metres. A closed path does not repeat its first point."""

    points: list[Point]
    closed: bool
    speeds: list[float] | None = None  # at each point, if the path has its own

    @property
    def length(self) -> float:
        """The distance along the path, back to the start if it is closed."""
        following = self.points[1:] + (self.points[:1] if self.closed else [])
        return math.fsum(map(math.dist, self.points, following))

    def corners(self) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
        """The points as x + iy, with a closed path's first again at the end, and the distance to each."""
        corners = np.array([complex(*point) for point in self.points + self.points[: self.closed]])
        return corners, np.concatenate([[0.0], np.cumsum(np.abs(np.diff(corners)))])

    def starting_at(self, start: float, name: str) -> "Waypoints":
        """The path from `start` metres along it: the rest of an open one, or a whole lap."""
        if not start:
            return self
        corners, along = self.corners()
        if not self.closed and start > along[-1] - 2 * SAME_POINT:
            raise InputError(f"{name}: {start:g} m is not on this open path of {along[-1]:g} m; give less.")
        start %= along[-1]
        passed = int(np.searchsorted(along, start + SAME_POINT, side="right"))
        behind = int(np.searchsorted(along, start - SAME_POINT)) if self.closed else 0
        order = [*range(passed, len(self.points)), *range(int(passed > len(self.points)), behind)]
        first = complex(np.interp(start, along, corners))
        points = [(first.real, first.imag), *(self.points[index] for index in order)]
        if self.speeds is None:
            return Waypoints(points, self.closed)
        speed = float(np.interp(start, along, self.speeds + self.speeds[: self.closed]))
        return Waypoints(points, self.closed, [speed, *(self.speeds[index] for index in order)])
