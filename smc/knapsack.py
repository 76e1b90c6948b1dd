"""The covering knapsack (14): the cheapest items whose values reach the demand in every row."""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from smc.checks import Array, Mask
from smc.relaxation import Relaxation

Cuts = Callable[[Mask | Array], tuple[Array, Array] | None]
"""Given a choice, whole or fractional: further rows (values, demand) that it fails, or None if it is good."""

ENUMERATED = 12
"""Up to this many items, every subset is tried."""
_PAIRED = 64
"""Up to this many, every pair is tried first, and then the cheapest items' triples."""
ROUNDING = 1e-10
_CORE, _PATTERNS = 40, 4096
"""Beyond, a search tries this many ways of overruling the relaxation on the items it is least sure of."""
_RELAXATIONS, _SEARCHES, _CUT_ROUNDS = 3, 3, 12
"""Effort is counted in rounds and never in seconds, so that the answer does not depend on the machine."""


def no_cuts(chosen: Mask | Array) -> None:
    """The knapsack has no rows but its own."""


@cache
def subsets(count: int) -> Array:
    """Every subset of `count` items, as the columns of a 0/1 matrix."""
    return (np.arange(2**count) >> np.arange(count)[:, None] & 1).astype(float)


@lru_cache(maxsize=256)
def by_price(*costs: float) -> list[list[int]]:
    """Every subset of items with these costs, cheapest first, and with ties in the order that `solve` has."""
    sets = subsets(len(costs))
    order = np.array(costs).dot(sets).argsort(kind="stable")
    return [sets[:, column].nonzero()[0].tolist() for column in order]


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
    """The cheapest cover that was found, and whether none is cheaper. Taking every item must be a cover."""
    if len(costs) > ENUMERATED:
        return _among_few(costs, values, demand, cuts) or _Search(costs, values, demand, cuts).run()
    sets = subsets(len(costs))
    best = _cheapest(sets, costs.dot(sets), values, demand, cuts)
    return (np.ones(len(costs), dtype=bool), False) if best is None else (sets[:, best].astype(bool), True)


def _cheapest(sets: Array, prices: Array, values: Array, demand: Array, cuts: Cuts) -> int | None:
    """The column of `sets` that is the cheapest cover. Those that are ruled out get an infinite price."""
    while True:
        short = values.dot(sets) < (demand * (1 - ROUNDING))[:, None]
        np.putmask(prices, np.logical_or.reduce(short), np.inf)
        best = int(prices.argmin())
        if prices[best] == np.inf:
            return None
        if (rows := cuts(sets[:, best].astype(bool))) is None:
            return best
        values, demand = rows
        prices[best] = np.inf


@cache
def _of_size(count: int, *sizes: int) -> Array:
    """Every subset of `count` items that has one of these sizes."""
    items = np.eye(count)
    return np.array([items[[*some]].sum(0) for size in sizes for some in combinations(range(count), size)]).T


def _small_sets(costs: Array) -> Iterator[tuple[Array, float]]:
    """Ever more sets to try, and each time the least that any other could cost."""
    sets, least = _of_size(len(costs), 0, 1, 2), sorted(costs.tolist())
    yield sets, sum(least[:3])
    triples = np.zeros((len(costs), math.comb(ENUMERATED, 3)))
    triples[costs.argsort()[:ENUMERATED]] = _of_size(ENUMERATED, 3)
    yield np.hstack([sets, triples]), sum(least[:2]) + min(least[ENUMERATED], least[2] + least[3])


def _among_few(costs: Array, values: Array, demand: Array, cuts: Cuts) -> tuple[Mask, bool] | None:
    """Of many sensors, mostly one, two or three cheap ones are bought, which needs no search."""
    for sets, others in _small_sets(costs) if len(costs) <= _PAIRED else ():
        prices = costs.dot(sets)
        prices[prices >= others * (1 - 1e-9)] = np.inf
        if (best := _cheapest(sets, prices, values, demand, cuts)) is not None:
            tied = np.count_nonzero(prices <= prices[best] * (1 + 1e-9)) > 1
            return None if tied else (sets[:, best].astype(bool), True)  # a tie is the search's to break
    return None


@cache
def _likely_flips() -> Array:
    """The most promising subsets of a core in order of regret: many early items, or a few late ones."""
    codes, weights = np.zeros(1, dtype=np.int64), np.zeros(1, dtype=np.int16)
    for item in range(_CORE):
        codes, weights = np.append(codes, codes | 1 << item), np.append(weights, weights + max(item - 1, 1))
        kept = np.argsort(weights, kind="stable")[:_PATTERNS]
        codes, weights = codes[kept], weights[kept]
    return (codes >> np.arange(_CORE)[:, None] & 1).astype(float)


class _Search:
    """A bounded search around the linear relaxation's solution, which is whole in all but a few items."""

    def __init__(self, costs: Array, values: Array, demand: Array, cuts: Cuts) -> None:
        self._costs, self._values, self._demand, self._cuts = costs, values, demand * (1 - ROUNDING), cuts
        self._best, self._price = np.ones(len(costs), dtype=bool), np.inf

    def run(self) -> tuple[Mask, bool]:
        relaxation = self._relax()
        solution, regrets = relaxation.solution, relaxation.regrets
        rounded, order = solution > 0.5, np.argsort(regrets, kind="stable")
        core = order[:_CORE]
        self._try(rounded, core, _likely_flips()[: len(core)])
        if self._price == np.inf:
            self._repair(solution > ROUNDING)
        for search in range(_SEARCHES):
            room = self._price * (1 - 1e-9) - relaxation.lower_bound
            open_items = order[: np.count_nonzero(regrets < room)]
            if room <= 0:
                return self._best, True
            if len(open_items) <= ENUMERATED:
                finished = self._try(rounded, open_items, subsets(len(open_items)))
                return self._best, finished
            core = self._neighbours(open_items, search)
            self._try(self._best, core, _likely_flips()[: len(core)])
        return self._best, False

    def _neighbours(self, open_items: NDArray[np.intp], search: int) -> NDArray[np.intp]:
        """Items to exchange: those held alternate with a different sample of the others in each search."""
        held, others = open_items[self._best[open_items]], open_items[~self._best[open_items]]
        ranks = np.concatenate([2.0 * np.arange(len(held)), np.arange(len(others[search :: search + 1]))])
        return np.concatenate([held, others[search :: search + 1]])[ranks.argsort(kind="stable")[:_CORE]]

    def _relax(self) -> Relaxation:
        relaxation = Relaxation(self._costs)
        relaxation.tighten(self._values, self._demand)
        for _ in range(_RELAXATIONS - 1):
            solution = relaxation.solution
            if (rows := self._cuts(solution)) is None:
                break
            failed = rows[0].dot(solution) < 0.995 * rows[1]
            if not failed.any():
                break
            relaxation.tighten(*self._add(rows[0][failed], rows[1][failed]))
        return relaxation

    def _add(self, values: Array, demand: Array) -> tuple[Array, Array]:
        demand = demand * (1 - ROUNDING)
        self._values, self._demand = np.vstack([self._values, values]), np.concatenate([self._demand, demand])
        return values, demand

    def _try(self, centre: Mask, items: NDArray[np.intp], flips: Array) -> bool:
        """Apply each column of `flips` to `items` of `centre`, and keep the cheapest cover if it is better.

        Returns whether all of them were ruled on.
        """
        signs = np.where(centre[items], -1.0, 1.0)
        prices = self._costs.dot(centre) + (self._costs[items] * signs).dot(flips)
        prices[prices >= self._price * (1 - 1e-12)] = np.inf
        values, demand = self._values, self._demand
        for _ in range(_CUT_ROUNDS):
            short = (values[:, items] * signs).dot(flips) < (demand - values.dot(centre))[:, None]
            prices[short.any(axis=0)] = np.inf
            best = prices.argmin()
            if prices[best] == np.inf:
                return True
            chosen = centre.copy()
            chosen[items] ^= flips[:, best] > 0
            if (rows := self._cuts(chosen)) is None:
                self._best, self._price = chosen, float(self._costs.dot(chosen))
                return True
            values, demand = self._add(*rows)
            prices[best] = np.inf
        return False

    def _repair(self, chosen: Mask) -> None:
        """Add to `chosen` greedily until it is a cover, or failing that take everything."""
        for _ in range(_CUT_ROUNDS):
            rest = ~chosen
            chosen[rest] = greedy(
                self._costs[rest], self._values[:, rest], self._demand - self._values.dot(chosen)
            )
            if (rows := self._cuts(chosen)) is None:
                self._best = chosen
                break
            self._add(*rows)
        self._price = float(self._costs.dot(self._best))
