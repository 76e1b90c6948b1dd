"""Service levels: boxes |eᵢ| ≤ kᵢ on the error that must hold with probability p."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from smc.checks import LARGEST, Array, SmcError, as_array

Level = int | list[float]
"""A level's number, or the box itself."""
Certificate = Literal["ellipsoid", "tight"]
"""How k* follows from P: the box around the paper's ellipsoid, or the narrower one of Šidák's inequality."""
_CERTIFICATES = get_args(Certificate)

# The paper gives no values for its levels; these are ours, as (x, y, heading, speed).
TESTBED_LEVELS: dict[int, tuple[float, ...]] = {
    1: (0.18, 0.18, 0.30, 0.35),
    2: (0.13, 0.13, 0.30, 0.35),
    3: (0.10, 0.10, 0.30, 0.35),
}


def alpha(p: float, n: int, certificate: str = "ellipsoid") -> float:
    """α of (9), with which `n` bounds √(α·Pᵢᵢ) on a Gaussian error hold together with probability `p`.

    For `ellipsoid` it is the χ² quantile. For `tight` each axis alone holds with probability p^(1/n), and by
    Šidák's inequality (1967) no correlation between the axes can lower the product.
    """
    if certificate not in _CERTIFICATES:
        raise SmcError(f"unknown certificate {certificate!r}; choose from {', '.join(_CERTIFICATES)}")
    if not (isinstance(p, (float, Real)) and 0 < p < 1):
        raise SmcError(f"p must be a probability strictly between 0 and 1, not {p!r}")
    if n < 1:
        raise SmcError("the state needs at least one dimension")
    return _quantile(float(p) ** (1 / n), 1) if certificate == "tight" else _quantile(float(p), n)


def alpha_for(box: Sequence[float], p: float, certificate: str) -> float:
    """α for a requested box. `tight` spends none of 1 − p on the axes that are left free."""
    bounded = sum(k < LARGEST for k in box) if certificate == "tight" else 0
    return alpha(p, bounded or len(box), certificate)


@lru_cache(maxsize=256)
def _quantile(p: float, n: int) -> float:
    low, high = 0.0, float(n)
    while _tail(high, n) > 1 - p:
        high *= 2
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if _tail(middle, n) > 1 - p else (low, middle)
    return high


def _tail(x: float, n: int) -> float:
    """Pr(χ²ₙ > x), a finite sum for whole n (Abramowitz and Stegun, 26.4.4 and 26.4.5)."""
    half = x / 2
    powers = (k + n % 2 / 2 for k in range(n // 2))
    terms = sum(math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in powers)
    return terms + n % 2 * math.erfc(math.sqrt(half))


def certified_box(P: ArrayLike, p: float = 0.95, certificate: str = "ellipsoid") -> Array:
    """k* of Theorem 1: a box that holds the error with probability `p`."""
    variances = np.asarray(P, dtype=float).diagonal()
    box: Array = np.sqrt(alpha(p, len(variances), certificate) * variances)
    return box


def as_box(bounds: ArrayLike, size: int) -> Array:
    """Checked bounds. An infinite one leaves its axis free."""
    box = as_array(bounds, "the bounds", 1)
    if len(box) != size:
        raise SmcError(f"{len(box)} bounds were given for a state of {size} dimensions")
    if not all(1e-15 < k < LARGEST for k in box.tolist()):
        if not (box > 1e-15).all():
            raise SmcError(f"every bound must be positive and above 1e-15, not {box.tolist()}")
        box[box >= LARGEST] = math.inf  # its square could overflow
    return box


def find_box(level: Level, levels: Mapping[int, Sequence[float]], size: int) -> Array:
    """The box that a level asks for."""
    if not isinstance(level, (int, np.integer)):
        return as_box(level, size)
    if level not in levels:
        raise SmcError(f"unknown level {level}; the levels are {', '.join(map(str, levels))}")
    return as_box(levels[level], size)
