"""Trajectory files: TUM, KITTI, tables with a header, Motive's and Vicon's exports, and bags."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from experiments.trajectories import kitti, motive, vicon
from experiments.trajectories.bag_file import is_bag
from experiments.trajectories.bags import read_topic
from experiments.trajectories.trajectory import SAME_TIME, Array, Trajectory
from testbed.errors import InputError
from testbed.files import Table, read_text
from testbed.files.cells import ANGLE, LENGTH, TIME, position_names
from testbed.files.table import parse_table

_TIME_NAMES = (
    "time",
    "t",
    "time_?stamps?",
    "stamp",
    ".*header_stamp",
    "sec(ond)?s?",
    "(elapsed|sim|unix|ros)_?time",
)
_UNIX_TIME = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3))  # stamps this large count in these parts of a second
_MOST_REPEATS = 0.2  # of the rows; a logger repeats a stamp now and then, but not this often


def read_trajectory(
    path: str | Path,
    body: str | int | None = None,
    up_axis: str | None = None,
    *,
    topic: str | None = None,
    definitions: Sequence[Path] = (),
) -> Trajectory:
    """Read a trajectory.

    `body` chooses in Motive's and Vicon's exports, and `up_axis` (y unless given) applies to Motive's only.
    `topic` and `definitions` are for a bag, as in `bags.read_topic`.
    """
    up = (up_axis or "y").lower()
    if up not in ("y", "z"):
        raise InputError(f"the up axis `{up_axis}` is unknown; choose y or z.")
    if is_bag(path):
        table = read_topic(path, topic, "poses", definitions)
        return _tidied(table, table.values[:, 0], table.values[:, 1:4], _whole(table.values))
    text = read_text(path)
    if topic is not None:
        raise InputError(f"{path}: is no bag, so it has no topic `{topic}`; leave that out.")
    if section := vicon.poses_section(text, str(path)):
        return _tidied(section, *vicon.read_object(section, body))
    table = parse_table(text.split("\n"), str(path))
    if motive.is_export(table):
        return _tidied(table, *motive.read_body(table, body, up))
    if not table.headings and table.values.shape[1] in kitti.WIDTHS:
        times, positions, quaternions = kitti.read_poses(table)
        stamps = np.arange(len(positions), dtype=float) if times is None else _seconds(times)
        return replace(_tidied(table, stamps, positions, quaternions), timed=times is not None)
    return trajectory_of(table)


def trajectory_of(table: Table) -> Trajectory:
    """The poses in a table whose header names its columns, or in TUM's eight columns."""
    return _tidied(table, *(_by_name(table) if table.headings else _by_position(table)))


def times_of(table: Table) -> Array:
    """A table's column of times, in seconds."""
    stamp = table.require(*_TIME_NAMES)
    times = table.column(stamp, TIME)
    if (nanoseconds := table.find("(.*_)?(nanosec|nsecs?)")) is not None:
        times = times + 1e-9 * table.column(nanoseconds)
    return times if table.headings[stamp].unit else _seconds(times)


def _whole(poses: Array) -> Array | None:
    """The quaternions, unless a position lacks one, as a single marker's does: it is good all the same."""
    placed = np.isfinite(poses[:, 1:4]).all(axis=1)
    return poses[:, 4:] if np.nan_to_num(poses[placed, 4:]).any(axis=1).all() else None


def write_tum(path: str | Path, trajectory: Trajectory) -> None:
    """Write `timestamp tx ty tz qx qy qz qw` lines; with no quaternions, the identity stands in."""
    quaternions = trajectory.quaternions
    if quaternions is None:
        quaternions = np.tile([0.0, 0.0, 0.0, 1.0], (len(trajectory.times), 1))
    rows = np.column_stack([trajectory.times, trajectory.positions, quaternions])
    np.savetxt(path, rows[np.isfinite(rows).all(axis=1)], fmt="%.9f", header="timestamp tx ty tz qx qy qz qw")


def _by_position(table: Table) -> tuple[Array, Array, Array | None]:
    width = table.values.shape[1]
    if width != 8:
        raise InputError(
            f"{table.name}: has {width} columns and no header; only `t x y z qx qy qz qw` and KITTI's "
            "twelve need none. Add a first line that names the columns, such as t, x, y."
        )
    columns = np.column_stack([table.column(index) for index in range(width)])
    return _seconds(columns[:, 0]), columns[:, 1:4], columns[:, 4:]


def _by_name(table: Table) -> tuple[Array, Array, Array | None]:
    times = times_of(table)
    x, y = (table.column(table.require(*position_names(axis)), LENGTH) for axis in "xy")
    height = table.find(*position_names("z"))
    z = np.zeros(len(x)) if height is None else table.column(height, LENGTH)
    positions = np.column_stack([x, y, np.zeros(len(x)) if np.isnan(z).all() else z])
    return times, positions, _orientations(table)


def _seconds(stamps: Array) -> Array:
    largest = np.nanmax(stamps, initial=0)
    return stamps * next((unit for least, unit in _UNIX_TIME if largest > least), 1.0)


def _orientations(table: Table) -> Array | None:
    def names(axis: str) -> tuple[str, ...]:
        return f"q{axis}", f"(q|quat|quaternion|q_rs|.*orientation|.*rotation)_?{axis}"

    if any(table.find(f"q_?{axis}") is not None for axis in "xyz") or table.find(*names("w")) is not None:
        return np.column_stack([table.column(table.require(*names(axis))) for axis in "xyzw"])
    if (column := table.find("yaw", "heading", "psi", "theta")) is None:
        return None
    yaw = table.column(column, ANGLE)
    return np.column_stack([0 * yaw, 0 * yaw, np.sin(yaw / 2), np.cos(yaw / 2)])


def _tidied(table: Table, times: Array, positions: Array, quaternions: Array | None) -> Trajectory:
    """The rows that hold a pose, in order of time and one to a stamp."""
    found = np.isfinite(positions).all(axis=1)
    if quaternions is not None and not np.nan_to_num(quaternions[found]).any():
        quaternions = None  # columns that only keep the place
    if quaternions is not None:
        found &= np.isfinite(quaternions).all(axis=1)
    if (unstamped := np.flatnonzero(found & np.isnan(times))).size:
        raise InputError(
            f"{table.place(unstamped[0])}: has a position but no time; give one, or remove the row."
        )
    rows = np.flatnonzero(found)
    if not rows.size:
        raise InputError(f"{table.name}: has no poses: every row has empty or NaN cells.")
    rows = _one_to_a_stamp(table, rows[np.argsort(times[rows], kind="stable")], times, positions)
    if quaternions is not None:
        quaternions = _normalised(table, rows, quaternions[rows])
    lost = np.setdiff1d(times[~found & ~np.isnan(times)], times[rows])
    return Trajectory(times[rows], positions[rows], quaternions, table.name, lost)


def _one_to_a_stamp(table: Table, rows: NDArray[np.intp], times: Array, positions: Array) -> NDArray[np.intp]:
    repeats = np.diff(times[rows]) < SAME_TIME / 10
    clashes = np.flatnonzero(repeats & np.diff(positions[rows], axis=0).any(axis=1))
    if len(clashes) > max(1, _MOST_REPEATS * len(rows)):
        row = rows[clashes[0] + 1]
        raise InputError(
            f"{table.place(row)}: the time {times[row]:.6f} comes again with another position, as do "
            f"{len(clashes) - 1} more; a spreadsheet may have rounded the stamps, or the file holds several "
            "bodies or runs. Save one, with all its digits."
        )
    return np.delete(rows, np.flatnonzero(repeats) + 1)


def _normalised(table: Table, rows: NDArray[np.intp], quaternions: Array) -> Array:
    norms = np.linalg.norm(quaternions, axis=1, keepdims=True)
    if (wrong := np.flatnonzero(np.abs(norms - 1) > 0.05)).size:
        raise InputError(
            f"{table.place(rows[wrong[0]])}: the quaternion has length {norms[wrong[0], 0]:.3g}, not 1; "
            "check the row, and that the columns are t, x, y, z, qx, qy, qz, qw or are named in a header."
        )
    return np.asarray(quaternions / norms)
