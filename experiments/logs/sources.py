"""One log as rows of numbers in SI units, in order of time, whatever it was stored in."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec.structs import replace as copy_with

from experiments.logs.description import Source
from experiments.trajectories.bag_file import is_bag
from experiments.trajectories.bags import Kind, read_topic
from experiments.trajectories.formats import read_trajectory, times_of, trajectory_of
from experiments.trajectories.trajectory import Array, Trajectory
from testbed.errors import InputError
from testbed.files import Table, read_table
from testbed.files.cells import LENGTH, SPEED, TURN_RATE, Heading

_TURN_RATE_NAMES = (
    "turn_rate",
    "w|wz|omega",
    "(turn|yaw)_?rate",
    "angular_(speed|velocity)",
    "(.*_)?angular_(velocity_)?z",
    "gyro?_?z",
)
_VALUES: dict[Kind, list[tuple[dict[str, float], tuple[str, ...]]]] = {  # each column's units and names
    "odometry": [
        (SPEED, ("speed", "v|vx|v_x|vel", "(forward_|linear_)?(speed|velocity)", "(.*_)?linear_x")),
        (TURN_RATE, _TURN_RATE_NAMES),
    ],
    "turn rates": [(TURN_RATE, _TURN_RATE_NAMES)],
    "ranges": [(LENGTH, ("range", "r|dist(ance)?"))],
}
_FROM_OPTICAL = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])


class Log:
    """A source, with the folder that its paths start at."""

    def __init__(self, source: str | Source, folder: Path) -> None:
        self._source = source = _innermost(source)
        self.path = folder / os.path.expanduser(str(source.file or source.bag))  # noqa: PTH111 - raises for no user
        self.name = f"{self.path} {source.topic}" if source.topic else str(self.path)
        self._definitions = [folder / file for file in source.msg]
        self._is_bag = source.bag is not None or is_bag(self.path)
        if self._is_bag and (source.columns or source.where):
            raise InputError(f"{self.name}: a bag is read by `topic`; remove `columns` and `where`.")
        if source.topic and not self._is_bag:
            raise InputError(f"{self.path}: is no bag, so it has no topic `{source.topic}`; leave that out.")

    def poses(self) -> Trajectory:
        """Positions with z up, and orientations if it has them."""
        source = self._source
        if source.columns or source.where:
            poses = trajectory_of(self._table("poses", ("time", "x", "y", "heading"), least=3))
        elif self._is_bag and not self.path.exists():
            raise InputError(f"{self.path}: no such file or folder.")
        else:
            poses = read_trajectory(
                self.path, source.body, source.up_axis, topic=source.topic, definitions=self._definitions
            )
        if not poses.timed:
            raise InputError(f"{self.name}: has no times; put KITTI's times.txt beside it.")
        poses = replace(poses, times=poses.times + source.time_offset, lost=poses.lost + source.time_offset)
        if not source.optical:
            return poses
        turns = poses.quaternions
        turns = None if turns is None else np.column_stack([turns[:, :3].dot(_FROM_OPTICAL.T), turns[:, 3]])
        return replace(poses, positions=poses.positions.dot(_FROM_OPTICAL.T), quaternions=turns)

    def readings(self, kind: Kind, count: int | None = None) -> Array:
        """Time and this kind's values, or the first `count`. A row with an empty cell is no reading."""
        wanted = _VALUES[kind][:count]
        titles = ("time", *(names[0] for _, names in _VALUES[kind]))
        table = self._table(kind, titles, least=1 + len(wanted))
        values = [table.column(table.require(*names), units) for units, names in wanted]
        rows: Array = np.column_stack([times_of(table) + self._source.time_offset, *values])
        whole = ~np.isnan(rows[:, 1:]).any(axis=1)
        if (unstamped := np.flatnonzero(whole & np.isnan(rows[:, 0]))).size:
            raise InputError(f"{table.place(unstamped[0])}: has no time; give one, or remove the row.")
        if not whole.any():
            raise InputError(f"{self.name}: has no row with all of {', '.join(titles[: 1 + len(wanted)])}.")
        return rows[whole][np.argsort(rows[whole, 0], kind="stable")]

    def _table(self, kind: Kind, titles: tuple[str, ...], least: int) -> Table:
        """With the rows that `where` keeps, and the chosen `columns` under these titles."""
        source = self._source
        if self._is_bag:
            return read_topic(self.path, source.topic, kind, self._definitions)
        table = read_table(self.path)
        for title, value in source.where.items():
            kept = table.column(_index(table, title)) == value
            if not kept.any():
                raise InputError(f"{table.name}: no row has {value:g} as its `{title}`; correct `where`.")
            table = replace(table, values=np.where(kept[:, None], table.values, np.nan))
        if source.columns is None:
            return table
        if not least <= len(source.columns) <= len(titles):
            raise InputError(f"{table.name}: `columns` must name, in this order, {', '.join(titles)}.")
        headings = [Heading("", "")] * table.values.shape[1]
        for title, column in zip(titles, source.columns, strict=False):
            index = _index(table, column)
            headings[index] = (table.headings or headings)[index]._replace(name=title)
        return replace(table, headings=headings)


def _innermost(source: str | Source) -> Source:
    """`file: {bag, topic}` is as good as those two keys in its place."""
    if isinstance(source, str):
        return Source(source)
    if not isinstance(source.file, Source):
        return source
    beside = {key: getattr(source, key) for key in Source.__struct_fields__ if key != "file"}
    return copy_with(_innermost(source.file), **{key: value for key, value in beside.items() if value})


def _index(table: Table, column: int | str) -> int:
    if isinstance(column, str):
        return table.require(Heading.parse(column).name)
    if column >= table.values.shape[1]:
        raise InputError(f"{table.name}: has no column {column}; its {table.values.shape[1]} count from 0.")
    return column
