"""Making a vehicle's filter by name."""

import math

import numpy as np
from numpy.typing import ArrayLike

from smc.checks import Array, SmcError, as_array, check_covariance, check_vector
from smc.models import Bicycle, Model, Unicycle
from smc.noise import NoiseFigures
from smc.robust.vehicle import RobustEstimator
from smc.vehicle import Estimator, PlainEstimator

__all__ = ["ESTIMATORS", "Estimator", "check_estimator", "make_estimator"]

ESTIMATORS = ("paper", "robust")
REVISIONS = {"paper": 1, "robust": 2}
"""Each is raised when its estimator comes to give other answers to the same inputs. Recordings hold it."""


def check_estimator(name: str) -> None:
    if name not in ESTIMATORS:
        raise SmcError(f"unknown estimator {name!r}; choose from {', '.join(ESTIMATORS)}")


def make_estimator(
    name: str,
    model: Model,
    Q: ArrayLike,
    state: ArrayLike,
    covariance: ArrayLike,
    *,
    dt: float,
    p: float = 0.95,
    figures: NoiseFigures | None = None,
    certificate: str = "ellipsoid",
) -> Estimator:
    """A vehicle's filter. `Q`, for one step of `dt`, and `covariance` may be matrices or diagonals."""
    check_estimator(name)
    x = as_array(state, "the state", 1)
    check_vector(x.tolist(), len(x), "the state")
    noise, P = _square(Q, "Q"), _square(covariance, "the covariance")
    check_covariance(P.tolist(), len(x), "the covariance")
    check_covariance((noise + 1e-12 * np.eye(*noise.shape)).tolist(), len(x), "Q")
    if not 0 < dt < math.inf:
        raise SmcError(f"dt must be a positive time, not {dt}")
    if name == "paper" and len(x) == 4 and (type(model) is Bicycle or type(model) is Unicycle):
        return PlainEstimator(model, noise, x, P, dt, p, certificate)
    if name == "paper":
        return Estimator(model, noise, x, P, dt, p, certificate)
    if len(x) != 4:
        raise SmcError("the robust estimator needs the state (x, y, heading, speed)")
    return RobustEstimator(model, noise, x, P, dt, p, certificate, figures or NoiseFigures())


def _square(matrix: ArrayLike, name: str) -> Array:
    array = as_array(matrix, name, 2)
    return np.diag(array[0]) if len(array) == 1 else array
