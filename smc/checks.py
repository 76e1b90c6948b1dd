"""Checks on what callers and other machines hand to the library.

The matrices are tiny and arrive thousands of times a second, so the checks run on plain lists, where they
cost a fraction of what NumPy's call overhead would.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smc import four

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Matrix = Sequence[Sequence[float]]

LARGEST = 1e30
"""No number may be larger, and no variance smaller than its inverse, so that products cannot overflow."""
_LOWEST = -LARGEST


class SmcError(ValueError):
    """The library was given something that it cannot use. The message says what and why."""


def as_array(value: ArrayLike, name: str, dimensions: int) -> Array:
    """A float copy of `value`; a number counts as a 1 × 1 matrix and a flat list as one row."""
    try:
        array = np.array(value, dtype=float, ndmin=dimensions)
    except (TypeError, ValueError):
        raise SmcError(f"{name} must hold numbers, in rows of equal length") from None
    if array.ndim != dimensions:
        kind = "matrix" if dimensions == 2 else "flat list"
        raise SmcError(f"{name} must be a {kind}, not of shape {array.shape}")
    return array


def check_vector(vector: Sequence[float], size: int, name: str) -> None:
    if len(vector) != size:
        raise SmcError(f"{name} has {len(vector)} entries where {size} are needed")
    for value in vector:
        if not _LOWEST < value < LARGEST:
            raise SmcError(f"{name} must be finite and below {LARGEST:g} in size, but holds {value}")


def check_covariance(matrix: Matrix, size: int, name: str) -> list[float]:
    """Refuse all but a finite, symmetric, positive definite matrix. Returns the D of its LDLᵀ factors."""
    if len(matrix) != size:
        raise SmcError(f"{name} must be {size} × {size}, but has {len(matrix)} rows")
    pivots: list[float] = []
    for i, row in enumerate(matrix):  # most are diagonal, and then there is little to do
        if not (type(row) is list and len(row) == size and row.count(0.0) == size - 1):
            break
        if not 1 / LARGEST <= row[i] < LARGEST:
            break
        pivots.append(row[i])
    else:
        return pivots
    if size == 4 and (found := _pivots_of_four(matrix)):
        return found
    what, pivots = f"a row of {name}", []
    for row in matrix:
        check_vector(row, size, what)
    factors: list[list[float]] = []
    for i, row in enumerate(matrix):
        pivot = row[i]
        factor: list[float] = []
        for j in range(i):
            entry = row[j]
            if (entry - matrix[j][i]) ** 2 > 1e-12 * abs(row[i] * matrix[j][j]):
                raise SmcError(f"{name} is not symmetric")
            for k in range(j):
                entry -= factor[k] * factors[j][k] * pivots[k]
            factor.append(entry / pivots[j])
            pivot -= entry * entry / pivots[j]
        if pivot < 1 / LARGEST or pivot < 1e-13 * row[i]:
            raise SmcError(f"{name} is not positive definite")
        factors.append(factor)
        pivots.append(pivot)
    return pivots


def _pivots_of_four(matrix: Matrix) -> list[float] | None:
    """The quick way through, for a car's covariance that is sound beyond doubt."""
    try:
        (_, ab, ac, ad), (ba, _, bc, bd), (ca, cb, _, cd), (da, db, dc, _) = matrix
        found = four.factors(matrix)
        skew = math.hypot(ab - ba, ac - ca, ad - da, bc - cb, bd - db, cd - dc)
    except (TypeError, ValueError, OverflowError):
        return None
    return [*found[:4]] if found and skew < 1e-7 * min(found[:4]) else None


def check_cost(cost: Any, name: str) -> None:
    if not (isinstance(cost, (float, Real)) and 0 <= float(cost) < LARGEST):
        raise SmcError(f"{name} must be a finite number and not negative, not {cost!r}")
