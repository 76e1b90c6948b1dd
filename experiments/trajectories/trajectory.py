"""A trajectory, and its poses between samples."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

GAP_PERIODS = 5  # a longer silence than this many usual sample periods is a gap
SAME_TIME = 1e-6  # the resolution of stamps in files, and about that of a float holding Unix time


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses at rising times."""

    times: Array  # n, in seconds
    positions: Array  # n × 3, in metres
    quaternions: Array | None = None  # n × 4: x, y, z, w
    name: str = ""  # for messages
    lost: Array = field(default_factory=lambda: np.empty(0))  # times at which the source said it had no pose
    timed: bool = True  # if not, `times` only number the poses


def interpolate(
    trajectory: Trajectory, times: ArrayLike, max_gap: float | None = None
) -> tuple[Trajectory, NDArray[np.bool_]]:
    """The poses at `times`, and which of them are valid; the others are NaN.

    A time is valid on a sample, or between two that are at most `max_gap` seconds apart (by default five
    usual periods) with no loss of tracking between them.
    """
    times, known = np.atleast_1d(np.asarray(times, dtype=float)), trajectory.times
    positions = np.full((len(times), 3), np.nan)
    quaternions = None if trajectory.quaternions is None else np.full((len(times), 4), np.nan)
    poses = Trajectory(times, positions, quaternions, trajectory.name)
    if len(known) == 0:
        return poses, np.zeros(len(times), dtype=bool)
    if max_gap is None:
        max_gap = GAP_PERIODS * float(np.median(np.diff(known))) if len(known) > 1 else 0.0
    before = np.searchsorted(known, times + SAME_TIME, side="right").clip(min=1) - 1
    after = np.minimum(before + 1, len(known) - 1)
    since, span = times - known[before], known[after] - known[before]
    on_sample = np.abs(since) <= SAME_TIME
    losses = np.searchsorted(np.sort(trajectory.lost), known)
    between = (since > 0) & (since < span) & (span <= max_gap + SAME_TIME) & (losses[before] == losses[after])
    valid = on_sample | between
    share = np.divide(since, span, out=np.zeros(len(times)), where=between & ~on_sample)[valid, None]
    before, after = before[valid], after[valid]
    positions[valid] = (1 - share) * trajectory.positions[before] + share * trajectory.positions[after]
    if quaternions is not None and trajectory.quaternions is not None:
        quaternions[valid] = _slerp(trajectory.quaternions[before], trajectory.quaternions[after], share)
    return poses, valid


def _slerp(start: Array, end: Array, share: Array) -> Array:
    cosine = (start * end).sum(axis=1, keepdims=True)
    turns = np.arccos(np.abs(cosine).clip(max=1)) / np.pi  # sinc stays finite where the two are equal
    mixed = (1 - share) * np.sinc((1 - share) * turns) * start
    mixed += np.copysign(share, cosine) * np.sinc(share * turns) * end
    return np.asarray(mixed / np.linalg.norm(mixed, axis=1, keepdims=True))
