"""The line that a car follows: from a file, a list of points or a built-in shape."""

import cmath
import math
import os
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from experiments.planning.path_checks import check_path as check_path
from experiments.planning.path_files import read_points
from experiments.planning.path_line import SAME_POINT, Point
from experiments.planning.path_line import Waypoints as Waypoints
from testbed.errors import InputError
from testbed.schema.inventory import Section

SPACING = 0.02  # between a shape's points
MAX_SHAPE_POINTS = 5000
MAX_COORDINATE = 1e8
CRAWL = 0.1  # m/s; at a speed of zero, a car would never leave that point

Points = NDArray[np.float64]
Column = Annotated[int, Meta(ge=0)] | str
Radius = Annotated[float, Meta(gt=0, le=1e4)]
Straight = Annotated[float, Meta(ge=0, le=1e4)]
_SHAPE_KEYS = ("radius", "length", "yaw", "clockwise")


class Shape(Section, frozen=True):
    """A closed path that starts at its westmost point, before it is turned by `yaw` about its centre."""

    shape: Literal["circle", "oval", "eight"]
    centre: Point = (0.0, 0.0)
    radius: Radius = 1.0  # of the circle, an oval's ends, or an eight's two loops
    length: Straight = 2.0  # of each of an oval's straights
    yaw: float = 0.0
    clockwise: bool = False  # for an eight, the sense of its first loop


class PathBlock(Section, frozen=True, omit_defaults=True):
    """A file or a shape, fitted to the lab: scaled and turned about its origin, centred, then shifted."""

    file: str | None = None  # or a built-in path's name
    shape: Literal["circle", "oval", "eight"] | None = None
    scale: Annotated[float, Meta(gt=0, le=1e6)] = 1.0  # of the lengths, and so of the speeds
    rotate: float = 0.0
    centre: Point | None = None  # where the middle of the box around it goes
    shift: Point = (0.0, 0.0)
    columns: tuple[Column, Column] | None = None  # of x and y, by name or counted from 0
    speeds: bool | Column = False  # drive at the file's own; a column, if its name does not tell
    radius: Radius | None = None  # these four are a `Shape`'s
    length: Straight | None = None
    yaw: float | None = None
    clockwise: bool | None = None

    def __post_init__(self) -> None:
        if (self.file is None) == (self.shape is None):
            raise ValueError("give either a `file`, or a `shape`: one of circle, oval, eight")
        if self.file is not None and (keys := [key for key in _SHAPE_KEYS if getattr(self, key) is not None]):
            raise ValueError(f"`{keys[0]}` belongs to a `shape`; a file takes `scale`, `rotate` and `shift`")
        if (self.file is None or self.file.lower() in BUILT_IN) and (
            self.columns or self.speeds is not False
        ):
            raise ValueError("a shape has no `columns` or `speeds`; remove them, or give a `file`")


BUILT_IN = {
    "roundabout": Shape(shape="circle", centre=(1.667, 0.0), radius=1.025),
    "circle": Shape(shape="circle"),
    "oval": Shape(shape="oval"),
    "eight": Shape(shape="eight"),
}


def load_path(spec: str | Shape | PathBlock | list[Point], folder: Path) -> Waypoints:
    """A scenario's path: a built-in name, a file relative to `folder`, a shape, a block or points."""
    if isinstance(spec, Shape):
        return Waypoints(_listed(_outline(spec)), closed=True)
    if isinstance(spec, str):
        spec = PathBlock(file=spec)
    if not isinstance(spec, PathBlock):
        return _tidied(np.array(spec, dtype=float).reshape(-1, 2), None, "the path's list of points")
    if spec.shape is not None:
        given = {key: value for key in _SHAPE_KEYS if (value := getattr(spec, key)) is not None}
        return _fitted(_outline(Shape(shape=spec.shape, **given)), True, spec, spec.shape)
    assert spec.file is not None
    if shape := BUILT_IN.get(spec.file.lower()):
        return _fitted(_outline(shape), True, spec, spec.file)
    file = folder / os.path.expanduser(spec.file)  # noqa: PTH111 - pathlib raises for an unknown ~user
    if not file.suffix and not os.path.exists(file):  # noqa: PTH110 - and for a name that is too long
        raise InputError(f"{file}: no such file, and the built-in paths are {', '.join(BUILT_IN)}.")
    return _fitted(*read_points(file, spec.columns, spec.speeds), spec, str(file))


def _fitted(rows: Points, closed: bool | None, block: PathBlock, name: str) -> Waypoints:
    """Rows of x, y and perhaps speed, placed as the block says."""
    points = (rows[:, 0] + 1j * rows[:, 1]) * cmath.rect(block.scale, block.rotate)
    placed = np.column_stack([points.real, points.imag])
    if block.centre is not None and len(placed):
        symmetric = block.shape is not None  # about its origin, which the box around its points only nears
        placed += np.array(block.centre) - (0 if symmetric else (placed.min(axis=0) + placed.max(axis=0)) / 2)
    speeds = np.maximum(block.scale * rows[:, 2:], CRAWL)
    return _tidied(np.hstack([placed + block.shift, speeds]), closed, name)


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


def _steps(rows: Points) -> NDArray[np.float64]:
    return np.asarray(np.hypot(*np.diff(rows[:, :2], axis=0).T))


def _tidied(rows: Points, closed: bool | None, name: str) -> Waypoints:
    """Drop repeated points and, unless it is known, judge whether the path is closed."""
    if not (np.abs(rows) < MAX_COORDINATE).all():
        raise InputError(f"{name}: has a coordinate that is not a number below {MAX_COORDINATE:g} m.")
    rows = np.concatenate([rows[:1], rows[1:][_steps(rows) > SAME_POINT]])
    if len(rows) < 2:
        raise InputError(f"{name}: a path needs at least two different points, and this has {len(rows)}.")
    steps, gap = _steps(rows), math.dist(rows[0, :2], rows[-1, :2])
    if closed is None:
        closed = gap <= min(3 * float(np.median(steps)), float(steps.sum()) / 10)
    rows = rows[:-1] if closed and gap <= SAME_POINT else rows
    return Waypoints(_listed(rows[:, :2]), closed, rows[:, 2].tolist() if rows.shape[1] > 2 else None)
