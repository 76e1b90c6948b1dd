"""How far an estimated trajectory is from the true one."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from experiments.trajectories.trajectory import Array, Trajectory, interpolate
from testbed.errors import InputError


@dataclass(frozen=True, eq=False)
class Comparison:
    """The 3-D position error, at each of the estimate's times for which there is truth."""

    pairs: int
    rmse: float
    mean: float
    max: float
    truth: Trajectory  # interpolated to those times
    estimate: Trajectory  # at those times, after any alignment
    errors: Array


def compare(truth: Trajectory, estimate: Trajectory, align: Literal["none", "se3"] = "none") -> Comparison:
    """Compare as they are, or after the rotation and shift of the estimate that fit best (`se3`)."""
    if align not in ("none", "se3"):
        raise InputError(f"the alignment `{align}` is unknown; choose none or se3.")
    if not (truth.timed and estimate.timed):
        truth, estimate = _row_by_row(truth, estimate)
    reference, valid = interpolate(truth, estimate.times)
    if not valid.any():
        raise InputError(_why_no_pairs(truth, estimate))
    reference, paired = _rows(reference, valid), _rows(estimate, valid)
    if align == "se3":
        paired = _aligned(paired, reference)
    errors = np.linalg.norm(paired.positions - reference.positions, axis=1)
    rmse = float(np.sqrt(np.mean(errors**2)))
    return Comparison(len(errors), rmse, float(errors.mean()), float(errors.max()), reference, paired, errors)


def _row_by_row(truth: Trajectory, estimate: Trajectory) -> tuple[Trajectory, Trajectory]:
    """Both on one clock, when one of them has none: each pose belongs to the other's in the same row."""
    rows = [np.union1d(one.times, one.lost) for one in (truth, estimate)]
    if len(rows[0]) != len(rows[1]):
        raise InputError(
            f"{_called(truth, 'truth')} has {len(rows[0])} poses and {_called(estimate, 'estimate')} "
            f"{len(rows[1])}. KITTI's poses have no times, so they are paired row by row; give as many "
            "of each, or put their times in a times.txt beside them or in a first column."
        )
    clock = rows[0] if truth.timed else rows[1]
    first, second = (
        replace(one, times=clock[np.isin(own, one.times)], lost=clock[np.isin(own, one.lost)])
        for one, own in zip((truth, estimate), rows, strict=True)
    )
    return first, second


def _rows(trajectory: Trajectory, keep: NDArray[np.bool_]) -> Trajectory:
    quaternions = None if trajectory.quaternions is None else trajectory.quaternions[keep]
    return Trajectory(trajectory.times[keep], trajectory.positions[keep], quaternions, trajectory.name)


def _aligned(estimate: Trajectory, truth: Trajectory) -> Trajectory:
    from scipy.spatial.transform import Rotation

    if len(estimate.times) < 3:
        raise InputError(
            f"{_called(truth, 'truth')} and {_called(estimate, 'estimate')} share fewer than three poses, "
            "too few to align; compare them without alignment."
        )
    centre, true_centre = estimate.positions.mean(axis=0), truth.positions.mean(axis=0)
    with warnings.catch_warnings():  # any roll about a straight path is as good as another
        warnings.filterwarnings("ignore", "Optimal rotation is not uniquely")
        rotation, _ = Rotation.align_vectors(truth.positions - true_centre, estimate.positions - centre)
    quaternions = estimate.quaternions
    if quaternions is not None:
        quaternions = (rotation * Rotation.from_quat(quaternions)).as_quat()
    positions = rotation.apply(estimate.positions - centre) + true_centre
    return Trajectory(estimate.times, positions, quaternions, estimate.name)


def _called(trajectory: Trajectory, role: str) -> str:
    return f"the {role} {trajectory.name}".rstrip()


def _why_no_pairs(truth: Trajectory, estimate: Trajectory) -> str:
    ranges = []
    for trajectory, role in ((truth, "truth"), (estimate, "estimate")):
        if len(trajectory.times) == 0:
            return f"{_called(trajectory, role)} has no poses."
        ranges.append(
            f"{_called(trajectory, role)} runs from {trajectory.times[0]:.3f} to {trajectory.times[-1]:.3f} s"
        )
    if estimate.times[0] > truth.times[-1] or estimate.times[-1] < truth.times[0]:
        return f"the two do not overlap in time: {' and '.join(ranges)}. Put both on one clock, in seconds."
    return f"every estimate falls outside the truth or in one of its gaps: {' and '.join(ranges)}."
