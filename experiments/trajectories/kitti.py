"""KITTI's poses: on each line the twelve numbers of a 3 × 4 matrix [R | t], row by row."""

from pathlib import Path

import numpy as np

from experiments.trajectories.trajectory import Array
from testbed.errors import InputError
from testbed.files import Table, cells, read_text

WIDTHS = (12, 13)  # the second with a time or the frame's number in front
TIMES = "times.txt"


def read_poses(table: Table) -> tuple[Array | None, Array, Array]:
    """The times, if the file or a `times.txt` beside it has them, and the positions and quaternions."""
    from scipy.spatial.transform import Rotation

    values = np.column_stack([table.column(index) for index in range(table.values.shape[1])])
    matrices = values[:, -12:].reshape(-1, 3, 4)
    whole = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    turns = np.where(whole[:, None, None], matrices[:, :, :3], np.eye(3))
    skew = np.abs(turns @ turns.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    if (wrong := np.flatnonzero((skew > 0.05) | (np.linalg.det(turns) < 0))).size:
        raise InputError(
            f"{table.place(wrong[0])}: has {values.shape[1]} values and no header, but is no KITTI pose, "
            "since its matrix holds no rotation. Correct it, or add a first line that names the columns, "
            "such as t, x, y."
        )
    positions = np.where(whole[:, None], matrices[:, :, 3], np.nan)
    timed = values.shape[1] == 13 and not np.array_equal(values[:, 0], np.arange(len(values)))
    times = values[:, 0] if timed else _times(Path(table.name).with_name(TIMES), len(values))
    return times, positions, Rotation.from_matrix(turns).as_quat()


def _times(file: Path, count: int) -> Array | None:
    """A file of another length belongs to another sequence."""
    words = read_text(file).split() if file.is_file() else []
    if len(words) != count or not all(map(cells.is_number, words)):
        return None
    return np.array([float(word.replace(",", ".")) for word in words])
