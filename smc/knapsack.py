"""The covering knapsack (14): the cheapest items whose values reach the demand in every row."""

from collections.abc import Callable
from functools import cache

import numpy as np

from smc.checks import Array, Mask

Cuts = Callable[[Mask | Array], tuple[Array, Array] | None]
"""Given a choice, whole or fractional: further rows (values, demand) that it fails, or None if it is good."""

ENUMERATED = 12
"""Up to this many items, every subset is tried."""
ROUNDING = 1e-10


def no_cuts(chosen: Mask | Array) -> None:
    """The knapsack has no rows but its own."""


@cache
def subsets(count: int) -> Array:
    """Every subset of `count` items, as the columns of a 0/1 matrix."""
    return (np.arange(2**count) >> np.arange(count)[:, None] & 1).astype(float)


def greedy_as_printed(costs: Array, values: Array, demand: Array) -> list[int]:
    """Algorithm 2, guarded only against dividing by zero."""
    scale = np.divide(1.0, demand**2, out=np.zeros_like(demand), where=demand != 0)
    efficiency = values / np.maximum(costs, 1e-100)
    deficiency = demand.copy()
    picked: list[int] = []
    while len(picked) < len(costs):
        scores = (deficiency * scale).dot(efficiency)
        scores[picked] = -np.inf
        picked.append(int(scores.argmax()))
        deficiency -= values[:, picked[-1]]
        if deficiency.max() <= 0:
            break
    return picked


def greedy(costs: Array, values: Array, demand: Array) -> Mask:
    """Algorithm 2 repaired: deficiency is clipped at zero, and picks that became redundant are dropped."""
    values, demand = values[demand > 0], demand[demand > 0] * (1 - ROUNDING)
    efficiency = values / demand[:, None] ** 2 / np.maximum(costs, 1e-100)
    chosen, deficiency = np.zeros(len(costs), dtype=bool), demand.copy()
    while deficiency.max(initial=0.0) > 0 and not chosen.all():
        best = np.where(chosen, -1.0, np.maximum(deficiency, 0.0).dot(efficiency)).argmax()
        chosen[best] = True
        deficiency -= values[:, best]
    for item in sorted(np.flatnonzero(chosen), key=lambda item: -costs[item]):
        if (deficiency + values[:, item]).max() <= 0:
            chosen[item] = False
            deficiency += values[:, item]
    return chosen


def solve(costs: Array, values: Array, demand: Array, cuts: Cuts = no_cuts) -> tuple[Mask, bool]:
    """The cheapest cover, and whether that is proven. Taking every item must be a cover."""
    if len(costs) > ENUMERATED:
        chosen = greedy(costs, values, demand)
        for _ in range(20):
            if (rows := cuts(chosen)) is None:
                return chosen, False
            values, demand = np.vstack([values, rows[0]]), np.concatenate([demand, rows[1]])
            chosen = greedy(costs, values, demand)
        return np.ones(len(costs), dtype=bool), False
    sets = subsets(len(costs))
    prices = costs.dot(sets)
    while True:
        prices[(values.dot(sets) < (demand * (1 - ROUNDING))[:, None]).any(axis=0)] = np.inf
        best = prices.argmin()
        if prices[best] == np.inf:
            return np.ones(len(costs), dtype=bool), False
        chosen = sets[:, best] > 0
        if (rows := cuts(chosen)) is None:
            return chosen, True
        values, demand = rows
        prices[best] = np.inf
