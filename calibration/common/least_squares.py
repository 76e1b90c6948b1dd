"""Least squares that shrugs off outliers and says how far its answer can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from testbed.geometry import Pose, Vector

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Image = NDArray[Any]
Residuals = Callable[[Array], Array]  # parameters to one row of errors for each sample

BLOCKS = 20  # stretches of samples, long enough for their errors to be taken as independent
HELD_OUT_EVERY = 4  # of those stretches
GATE = 0.9999  # the share of Gaussian errors that count as inliers


@dataclass(frozen=True)
class Fit:
    """A solution, from samples that were in order of time."""

    x: Array
    covariance: Array
    residuals: Array
    inliers: Mask
    held_out: Array  # residuals of inliers, under a fit that never saw their stretch of time

    @property
    def deviations(self) -> Array:
        """Each parameter's standard deviation."""
        return np.sqrt(np.diag(self.covariance))


def robust_fit(residuals: Residuals, start: Array, floor: float) -> Fit:
    """Fit the parameters, weighting each column of the residuals by its own spread, at least `floor`."""
    x = start
    for _ in range(3):
        scale = np.maximum(spread(residuals(x)), floor)
        x = _solve(residuals, x, scale, slice(None), "cauchy").x
    errors = residuals(x)
    scale = np.maximum(spread(errors), floor)
    inliers = np.sum((errors / scale) ** 2, axis=1) < chi2.ppf(GATE, errors.shape[1])
    solution = _solve(residuals, x, scale, inliers, "linear")
    block = np.arange(len(errors)) * BLOCKS // len(errors)
    unseen = block % HELD_OUT_EVERY == 1
    without = _solve(residuals, solution.x, scale, inliers & ~unseen, "linear").x
    doubt = covariance(solution.jac, solution.fun, np.repeat(block[inliers], errors.shape[1]))
    return Fit(solution.x, doubt, residuals(solution.x), inliers, residuals(without)[inliers & unseen])


def _solve(residuals: Residuals, start: Array, scale: Array, rows: Mask | slice, loss: str) -> Any:
    def scaled(x: Array) -> Array:
        return (residuals(x)[rows] / scale).ravel()

    return least_squares(scaled, start, loss=loss, f_scale=2.5, x_scale="jac", ftol=1e-5, max_nfev=30)


def covariance(J: Array, errors: Array, block: NDArray[np.int_], prior: Array | float = 0.0) -> Array:
    """The jackknife over blocks, which allows for errors that persist, or the textbook figure if larger."""
    information = J.T @ J + prior
    steps = []
    for number in np.unique(block):
        rows = block == number
        steps.append(invert(information - J[rows].T @ J[rows]) @ J[rows].T @ errors[rows])
    jackknife = np.transpose(steps) @ np.array(steps)
    shortfall = np.maximum(np.diag(invert(information) - jackknife), 0)
    return np.asarray(jackknife + np.diag(shortfall))


def invert(information: Array) -> Array:
    """A covariance that is huge along a free direction, where a pseudo-inverse would report zero."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors / np.maximum(values, 1e-6) @ vectors.T)


def block_deviation(values: Array) -> float:
    """The standard deviation of the mean of `values`, which are in order of time and may persist."""
    means = [part.mean() for part in np.array_split(values, BLOCKS // 2)]
    return float(np.std(means, ddof=1) / np.sqrt(len(means)))


def spread(errors: Array) -> Array:
    """Each column's standard deviation about zero, judged by its median so that outliers do not count."""
    return np.asarray(1.4826 * np.median(np.abs(errors), axis=0))


def rms(errors: Array) -> float:
    """The root mean square of the rows' lengths."""
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def nudge(pose: Pose, step: Array) -> Pose:
    """`pose` moved by step[:3] and turned in place by the rotation vector step[3:6], in its parent's axes."""
    return to_pose(pose.position + step[:3], Rotation.from_rotvec(step[3:6]) * rotation_of(pose))


def to_pose(position: Any, rotation: Any) -> Pose:
    """A pose from an array and a SciPy rotation."""
    x, y, z, w = rotation.as_quat(canonical=True).tolist()
    return Pose(to_vector(position), (x, y, z, w))


def to_vector(values: Any) -> Vector:
    """Three plain floats."""
    x, y, z = map(float, np.ravel(values))
    return x, y, z


def rotation_of(pose: Pose) -> Any:
    """A pose's SciPy rotation."""
    return Rotation.from_quat(pose.quaternion)


def transform(pose: Pose, points: Array) -> Array:
    """`Pose.apply` for many points."""
    return np.asarray(points @ rotation_of(pose).as_matrix().T + pose.position)


def separation(a: Pose, b: Pose) -> tuple[float, float]:
    """The distance and the angle between two poses."""
    between = a.inverse() @ b
    return float(np.linalg.norm(between.position)), float(rotation_of(between).magnitude())
