"""The built-in selectors. Each takes a `Problem` and picks sensors by index."""

import operator
from collections.abc import Callable, Iterable

import numpy as np

from smc import knapsack
from smc.checks import Array, Mask
from smc.problem import Pick, Problem

Selector = Callable[[Problem], Pick | Iterable[int]]

NEAR_ENOUGH = 1.01
"""An axis that cannot be met is tightened to within this factor of the best bound on offer."""


def paper(problem: Problem) -> Pick:
    """Algorithm 2 as printed."""
    return Pick(knapsack.greedy_as_printed(problem.costs, *problem.knapsack()))


def greedy(problem: Problem) -> Pick:
    """Algorithm 2 repaired."""
    values, demand = problem.knapsack()
    return _pick(knapsack.greedy(problem.costs, values, _within_reach(problem, values, demand)))


def exact(problem: Problem) -> Pick:
    """The optimum of (13)."""
    return _cheapest(problem, *problem.knapsack())


def diagonal(problem: Problem) -> Pick:
    """Remark 1: the knapsack on a diagonal upper bound of P and diagonal lower bounds of the information."""
    own = problem.marginal()
    if own.meets(own.mask([])):
        return Pick([], optimal=True)
    deviations = np.sqrt(own.covariance.diagonal())
    upper = np.abs(own.covariance).dot(1 / deviations) * deviations
    demand = own.alpha / own.box**2 - 1 / upper
    values = _diagonal_floor(_decoupled(own.gains, surplus=-demand)).T
    return _cheapest(own, values, demand)


def certified(problem: Problem) -> Pick:
    """The cheapest set that meets (12) itself.

    With J = P⁻¹, axis i is met exactly when zᵀJz ≥ α/kᵢ² for every z with zᵢ = 1. Each z is one knapsack row,
    and the row that a given choice fails worst is z = P[:, i]/Pᵢᵢ, so rows are added as they are needed.
    """
    everything = np.array([True] * len(problem.costs), dtype=bool)
    reachable = zip(problem.box.tolist(), problem.bounds(everything), strict=True)
    box = [asked if best <= asked else best * NEAR_ENOUGH for asked, best in reachable]
    required = np.array([problem.alpha * (1 - knapsack.ROUNDING) / (k * k) for k in box])
    gains, held = problem.gains.reshape(-1, problem.information.size).T, problem.information.ravel()

    def rows(chosen: Mask | Array) -> tuple[Array, Array]:
        P = problem.posterior(chosen)[: len(box)]
        z = P / P.diagonal()[:, None]
        forms = (z[:, :, None] * z[:, None, :]).reshape(len(box), -1)
        return forms.dot(gains), required - forms.dot(held)

    def cuts(chosen: Mask | Array) -> tuple[Array, Array] | None:
        return None if all(map(operator.le, problem.bounds(chosen), box)) else rows(chosen)

    chosen, proven = knapsack.solve(problem.costs, *rows(everything), cuts)
    return _pick(chosen, proven and box == problem.box.tolist())


def everything(problem: Problem) -> Pick:
    return Pick(range(len(problem.costs)))


def nothing(problem: Problem) -> Pick:
    return Pick([])


SELECTORS: dict[str, Selector] = {
    "paper": paper,
    "greedy": greedy,
    "exact": exact,
    "diagonal": diagonal,
    "certified": certified,
    "all": everything,
    "none": nothing,
}


def _pick(chosen: Mask, optimal: bool = False) -> Pick:
    return Pick(chosen.nonzero()[0].tolist(), optimal)


def _cheapest(problem: Problem, values: Array, demand: Array) -> Pick:
    reachable = _within_reach(problem, values, demand)
    chosen, proven = knapsack.solve(problem.costs, values, reachable)
    return _pick(chosen, proven and np.array_equal(reachable, demand))


def _within_reach(problem: Problem, values: Array, demand: Array) -> Array:
    """The demand, lowered to nearly what all sensors together give on the axes where that is too little."""
    supply = values.sum(axis=1)
    held = problem.alpha / problem.box**2 - demand
    missed = supply < demand * (1 - knapsack.ROUNDING)
    return np.where(missed, (held + supply) / NEAR_ENOUGH**2 - held, demand)


def _decoupled(gains: Array, surplus: Array) -> Array:
    """What each sensor tells about the axes in need, once those with a surplus have each lent it a share.

    No positive diagonal lies below the information of a sensor that mixes axes, as a late position does with
    heading and speed. With S lent, G + S lies above its Schur complement, so the condition stays sufficient.
    """
    lenders = surplus > 0
    if not (lenders.any() and len(gains)):
        return gains
    coupling = gains[:, lenders]
    lent = coupling[:, :, lenders] + np.diag(surplus[lenders] / len(gains))
    rest: Array = gains - coupling.transpose(0, 2, 1) @ np.linalg.solve(lent, coupling)
    rest[:, lenders] = rest[:, :, lenders] = 0.0
    return rest


def _diagonal_floor(gains: Array) -> Array:
    """For each matrix G, the largest multiple of its own diagonal that lies below G."""
    diagonals = gains.diagonal(axis1=1, axis2=2)
    unseen = diagonals <= 0
    scale = 1 / np.sqrt(np.where(unseen, np.inf, diagonals))
    correlations = gains * scale[:, :, None] * scale[:, None, :] + unseen[:, :, None] * np.eye(gains.shape[1])
    floor: Array = diagonals * np.maximum(np.linalg.eigvalsh(correlations)[:, :1], 0.0)
    return floor
