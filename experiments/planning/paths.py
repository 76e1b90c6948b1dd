"""The line that a car follows: from a file, a list of points or a built-in shape, and whether it can."""

import math
import os
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from experiments.planning.path_files import read_points
from testbed.errors import InputError
from testbed.schema.inventory import Arena, Device, Section

SPACING = 0.02  # between a shape's points
MAX_SHAPE_POINTS = 5000
MAX_COORDINATE = 1e8
_SAME_POINT = 1e-6
_REVERSAL = math.radians(170)

Point = tuple[float, float]
Points = NDArray[np.float64]


class Shape(Section, frozen=True):
    """A closed path that starts at its westmost point, before it is turned by `yaw` about its centre."""

    shape: Literal["circle", "oval", "eight"]
    centre: Point = (0.0, 0.0)
    radius: Annotated[float, Meta(gt=0, le=1e4)] = (
        1.0  # of the circle, an oval's ends, or an eight's two loops
    )
    length: Annotated[float, Meta(ge=0, le=1e4)] = 2.0  # of each of an oval's straights
    yaw: float = 0.0
    clockwise: bool = False  # for an eight, the sense of its first loop


class Waypoints(Struct, frozen=True):
    """Points in driving order, in metres. A closed path does not repeat its first point."""

    points: list[Point]
    closed: bool

    @property
    def length(self) -> float:
        """The distance along the path, back to the start if it is closed."""
        following = self.points[1:] + (self.points[:1] if self.closed else [])
        return math.fsum(map(math.dist, self.points, following))


BUILT_IN = {
    "roundabout": Shape(shape="circle", centre=(1.667, 0.0), radius=1.025),
    "circle": Shape(shape="circle"),
    "oval": Shape(shape="oval"),
    "eight": Shape(shape="eight"),
}


def load_path(spec: str | Shape | list[Point], folder: Path) -> Waypoints:
    """A scenario's path: a built-in name, a file relative to `folder`, a shape or a list of points."""
    if isinstance(spec, str):
        spec = BUILT_IN.get(spec.lower(), spec)
    if isinstance(spec, Shape):
        return Waypoints(_listed(_outline(spec)), closed=True)
    if not isinstance(spec, str):
        return _tidied(np.array(spec, dtype=float).reshape(-1, 2), None, "the path's list of points")
    file = folder / os.path.expanduser(spec)  # noqa: PTH111 - pathlib raises for an unknown ~user
    if not file.suffix and not os.path.exists(file):  # noqa: PTH110 - and for a name that is too long
        raise InputError(f"{file}: no such file, and the built-in paths are {', '.join(BUILT_IN)}.")
    return _tidied(*read_points(file), str(file))


def check_path(waypoints: Waypoints, name: str, device: Device, arena: Arena) -> None:
    """Refuse a path that leaves the arena or turns tighter than `device` can steer."""
    problems = [_leaves(waypoints, arena), _too_tight(waypoints, device)]
    if any(problems):
        raise InputError("\n".join(f"{name}: {problem}" for problem in problems if problem))


def _listed(points: Points) -> list[Point]:
    return [(x, y) for x, y in points.tolist()]


def _outline(shape: Shape) -> Points:
    radius = shape.radius
    straight = shape.length if shape.shape == "oval" else 0.0
    half = math.tau * radius if shape.shape == "eight" else math.pi * radius + straight
    count = min(max(round(2 * half / SPACING), 32), MAX_SHAPE_POINTS)
    along = np.arange(count) * 2 * half / count
    if shape.shape == "eight":
        east = np.abs(along - half) < half / 2
        across = radius * (1 + np.cos(along / radius))
        points = np.where(east, across, -across) - 1j * radius * np.sin(along / radius)
    else:  # the northern half is the southern half, turned about the centre
        north, along = np.divmod(along, half)
        on_straight = np.clip(along - math.pi * radius / 2, 0, straight)
        points = on_straight - straight / 2 - radius * np.exp(1j * (along - on_straight) / radius)
        points = np.where(north, -points, points)
    points = (points.conj() if shape.clockwise else points) * np.exp(1j * shape.yaw) + complex(*shape.centre)
    return np.column_stack([points.real, points.imag])


def _steps(points: Points) -> NDArray[np.float64]:
    return np.asarray(np.hypot(*np.diff(points, axis=0).T))


def _tidied(points: Points, closed: bool | None, name: str) -> Waypoints:
    """Drop repeated points and, unless it is known, judge whether the path is closed."""
    if not (np.abs(points) < MAX_COORDINATE).all():
        raise InputError(f"{name}: has a coordinate that is not a number below {MAX_COORDINATE:g} m.")
    points = np.concatenate([points[:1], points[1:][_steps(points) > _SAME_POINT]])
    if len(points) < 2:
        raise InputError(f"{name}: a path needs at least two different points, and this has {len(points)}.")
    steps, gap = _steps(points), math.dist(points[0], points[-1])
    if closed is None:
        closed = gap <= min(3 * float(np.median(steps)), float(steps.sum()) / 10)
    return Waypoints(_listed(points[:-1] if closed and gap <= _SAME_POINT else points), closed)


def _leaves(waypoints: Waypoints, arena: Arena) -> str | None:
    (west, east), (south, north) = arena.x, arena.y
    for index, (x, y) in enumerate(waypoints.points):
        if not (west <= x <= east and south <= y <= north):
            return (
                f"the path leaves the arena at point {index + 1}, ({x:.3f}, {y:.3f}); the arena spans "
                f"x {west:g} to {east:g} m and y {south:g} to {north:g} m. Move the path, or check its "
                "unit and the inventory's `arena`."
            )
    return None


def _too_tight(waypoints: Waypoints, device: Device) -> str | None:
    """Measured through points two wheelbases apart, since a car rounds off any finer corner."""
    points = np.array(waypoints.points + (waypoints.points[:1] if waypoints.closed else []))
    along = np.concatenate([[0.0], np.cumsum(_steps(points))])
    length = along[-1]
    span = min(2 * device.wheelbase, length / (4 if waypoints.closed else 2))
    middles = along if waypoints.closed else np.clip(along, span, length - span)
    behind, here, ahead = (
        np.interp(at % length if waypoints.closed else at, along, points[:, 0] + 1j * points[:, 1])
        for at in (middles - span, middles, middles + span)
    )
    turns = np.abs(np.angle((ahead - here) * (here - behind).conj()))
    chords = (np.abs(ahead - here) + np.abs(here - behind)) / 2
    radii = np.where(turns > _REVERSAL, 0.0, chords / np.maximum(2 * np.sin(turns / 2), 1e-12))
    least = device.wheelbase / math.tan(device.max_steering)
    if radii.min() >= least:
        return None
    worst = np.where(radii < least, chords * np.sin(turns / 2), -1).argmax()  # the apex of the bend
    spot = here[worst]
    return (
        f"the path turns tighter than the car can steer near ({spot.real:.3f}, {spot.imag:.3f}), "
        f"{middles[worst]:.2f} m along: the radius is {radii[worst]:.3f} m and the car needs {least:.3f} m. "
        "Widen the turn, or check the car's `wheelbase` and `max_steering`."
    )
