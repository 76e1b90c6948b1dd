"""The `certified` selector for four states and sensors whose information is diagonal, as the paper's are.

It is `smc.selectors.certified` with the 4 × 4 arithmetic in plain floats, where NumPy's calls cost more.
"""

import math
import operator
from typing import NamedTuple

import numpy as np

from smc import four, knapsack
from smc.checks import Array, Mask, Matrix


class Cover(NamedTuple):
    """The cheapest sensors that meet the box, and the sixteen entries of P with them."""

    indices: list[int]
    posterior: list[float]
    bounds: list[float]
    optimal: bool


class _Doubtful(Exception):
    """A matrix is too near to singular for `smc.four`."""


def cheapest_cover(P: Matrix, costs: Array, gains: Array, box: list[float], alpha: float) -> Cover | None:
    """`gains` is m × 4. None leaves it to the general method, as when the box cannot be met."""
    if not (information := four.inverse(P)):
        return None
    aa, ab, ac, ad, _, bb, bc, bd, _, _, cc, cd, _, _, _, dd = information
    known: dict[bytes, tuple[list[float], list[float]]] = {}

    def outcome(chosen: Mask | Array) -> tuple[list[float], list[float]]:
        if (key := chosen.tobytes()) not in known:
            a, b, c, d = chosen.dot(gains).tolist()
            summed = (aa + a, ab, ac, ad), (ab, bb + b, bc, bd), (ac, bc, cc + c, cd), (ad, bd, cd, dd + d)
            if not (found := four.inverse(summed)):
                raise _Doubtful
            known[key] = found, [math.sqrt(alpha * variance) for variance in found[::5]]
        return known[key]

    def rows(posterior: list[float]) -> tuple[Array, Array]:
        squares, demand = [], []
        for axis, k in enumerate(box):
            a, b, c, d = posterior[4 * axis : 4 * axis + 4]
            own = posterior[5 * axis]
            a, b, c, d = a / own, b / own, c / own, d / own
            squares.append((a * a, b * b, c * c, d * d))
            mixed = a * (ab * b + ac * c + ad * d) + b * (bc * c + bd * d) + c * cd * d
            held = aa * a * a + bb * b * b + cc * c * c + dd * d * d + 2 * mixed
            demand.append(alpha * (1 - knapsack.ROUNDING) / (k * k) - held)
        return np.array(squares).dot(gains.T), np.array(demand)

    def cuts(chosen: Mask | Array) -> tuple[Array, Array] | None:
        posterior, bounds = outcome(chosen)
        return None if all(map(operator.le, bounds, box)) else rows(posterior)

    try:
        posterior, bounds = outcome(np.array([True] * len(costs), dtype=bool))
        if not all(map(operator.le, bounds, box)):
            return None
        chosen, optimal = knapsack.solve(costs, *rows(posterior), cuts)
        return Cover(chosen.nonzero()[0].tolist(), *outcome(chosen), optimal)
    except _Doubtful:
        return None
