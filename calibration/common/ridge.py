"""Linear least squares in which some unknowns are known to be small, by an amount that the data settle."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from calibration.common.least_squares import BLOCKS, GATE, HELD_OUT_EVERY, Array, Fit, covariance, spread

ROUNDS = 4
CAUCHY = 3.5  # the length of a whitened error that halves its sample's weight
WINDOW = 2.0  # seconds within which errors may persist
FREE = 1e-6  # the precision of an unknown of which nothing is known


@dataclass(frozen=True)
class Group:
    """Unknowns that share one σ about zero, which lies between these two."""

    columns: slice
    least: float
    most: float


def ridge_fit(
    design: Array, seen: Array, axes: Array, times: Array, groups: list[Group], floor: float
) -> Fit:
    """Solve `design @ x = seen` despite outliers, for samples of three rows each, in order of `times`.

    `axes` turns each sample into the frame in which all of them scatter alike, by at least `floor`.
    """
    J, y = axes @ design, (axes @ seen[..., None])[..., 0]
    precision = np.full(J.shape[2], FREE)
    for group in groups:
        precision[group.columns] = group.most**-2
    errors = y - np.median(y, axis=0)
    for number in range(ROUNDS):
        whiten, squares = _whitening(errors, floor)
        inliers = squares < chi2.ppf(GATE, 3)
        weights = inliers * 1.0 if number == ROUNDS - 1 else 1 / np.sqrt(1 + squares / CAUCHY**2)
        if number:  # before a first fit, what persists is the camera's misplacement
            whiten = whiten / np.sqrt(_persistence(errors[inliers] @ whiten.T, times[inliers]))[:, None]
        A = (whiten @ J * weights[:, None, None]).reshape(-1, J.shape[2])
        b = (y @ whiten.T * weights[:, None]).ravel()
        x, precision = _solve(A.T @ A, A.T @ b, precision, groups)
        errors = y - J @ x
    block = np.arange(len(y)) * BLOCKS // len(y)
    unseen = block % HELD_OUT_EVERY == 1
    rest = np.repeat(~unseen, 3)
    without = np.linalg.solve(A[rest].T @ A[rest] + np.diag(precision), A[rest].T @ b[rest])
    doubt = covariance(A, A @ x - b, np.repeat(block, 3), np.diag(precision))
    return Fit(x, doubt, seen - design @ x, inliers, (seen - design @ without)[inliers & unseen])


def _whitening(errors: Array, floor: float) -> tuple[Array, Array]:
    """The matrix that makes the errors' covariance one, outliers aside, and their squared lengths then."""
    whiten = np.diag(1 / np.maximum(spread(errors), floor))
    for _ in range(2):
        usual = errors[np.sum((errors @ whiten.T) ** 2, axis=1) < chi2.ppf(GATE, 3)]
        whiten = np.linalg.inv(
            np.linalg.cholesky(usual.T @ usual / max(len(usual), 1) + floor**2 * np.eye(3))
        )
    return whiten, np.sum((errors @ whiten.T) ** 2, axis=1)


def _persistence(errors: Array, times: Array) -> Array:
    """For each column, how many samples are worth one independent one. A slow error could pass for shape."""
    window: NDArray[np.int_] = np.unique(times // WINDOW, return_inverse=True)[1]
    sums = np.array([np.sum(np.bincount(window, column) ** 2) for column in errors.T])
    return np.asarray(np.maximum(1, sums / np.maximum(np.sum(errors**2, axis=0), 1e-12)))


def _solve(information: Array, pull: Array, precision: Array, groups: list[Group]) -> tuple[Array, Array]:
    """The unknowns, and the precisions under which the data are likeliest, by MacKay's iteration."""
    precision = precision.copy()
    for _ in range(5):
        inverse = np.linalg.inv(information + np.diag(precision))
        x, settled = inverse @ pull, 1 - precision * np.diag(inverse)
        for group in groups:
            sigma = np.sqrt(np.sum(x[group.columns] ** 2) / max(settled[group.columns].sum(), 1e-9))
            precision[group.columns] = np.clip(sigma, group.least, group.most) ** -2
    return np.asarray(np.linalg.solve(information + np.diag(precision), pull), float), precision
