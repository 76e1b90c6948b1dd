"""The best bound that a limited budget buys."""

import numpy as np
from numpy.typing import NDArray

from smc.checks import Array, Mask
from smc.knapsack import ENUMERATED, ROUNDING, subsets
from smc.problem import Problem

_ENUMERATED_WITH_ERRORS = 8
"""Each subset costs an inverse, which is dearer with the sensors' errors in the state."""
_OTHER_AXES = 1e-3
"""The weight of the axes that are not the worst: they count where the worst cannot be helped."""


def best_within(problem: Problem, ceiling: float) -> Mask:
    """The sensors, costing `ceiling` at most, that bring the worst ratio k*/k lowest.

    Among few affordable sensors every subset is considered; among many, the choice is greedy.
    """
    budget = ceiling * (1 + ROUNDING)
    affordable = np.flatnonzero(problem.costs <= budget)
    most = ENUMERATED if len(problem.covariance) == len(problem.box) else _ENUMERATED_WITH_ERRORS
    search = _enumerate if len(affordable) <= most else _grow
    sets = search(problem, affordable, budget)
    scores = _shortfall(problem, sets)
    chosen: Mask = sets[np.lexsort((sets.dot(problem.costs), scores))[0]]
    for sensor in sorted(np.flatnonzero(chosen), key=lambda sensor: -problem.costs[sensor]):
        chosen[sensor] = False
        chosen[sensor] = _shortfall(problem, chosen[None])[0] > scores.min() * (1 + 1e-6)
    return chosen


def _ratios(problem: Problem, sets: Mask) -> Array:
    """k*/k for each set and axis, and 1 where the axis is met."""
    information = problem.information + np.tensordot(sets, problem.gains, axes=1)
    variances = np.linalg.inv(information).diagonal(axis1=1, axis2=2)
    return np.maximum(np.sqrt(problem.alpha * variances[:, : len(problem.box)]) / problem.box, 1.0)


def _shortfall(problem: Problem, sets: Mask) -> Array:
    ratios = _ratios(problem, sets)
    scores: Array = ratios.max(axis=1) + _OTHER_AXES * ratios.mean(axis=1)
    return scores


def _enumerate(problem: Problem, affordable: NDArray[np.intp], budget: float) -> Mask:
    """The sets within the budget to which no sensor can be added. More never hurts, so the best is one."""
    flags, costs = subsets(len(affordable)).T > 0, problem.costs[affordable]
    left = budget - flags.dot(costs)
    full = flags[(left >= 0) & (flags | (costs > left[:, None])).all(axis=1)]
    sets = np.zeros((len(full), len(problem.costs)), dtype=bool)
    sets[:, affordable] = full
    return sets


def _grow(problem: Problem, affordable: NDArray[np.intp], budget: float) -> Mask:
    """The best single sensor, and the set made by adding the most improvement per cost while money lasts."""
    chosen = problem.mask([])
    found = [chosen]
    while len(affordable):
        trials = np.tile(chosen, (len(affordable) + 1, 1))
        trials[np.arange(len(affordable)), affordable] = True
        penalties = (_ratios(problem, trials) ** 2).sum(axis=1)
        gained = penalties[-1] - penalties[:-1]
        if gained.max() <= 0:
            break
        best = (gained / np.maximum(problem.costs[affordable], 1e-100)).argmax()
        chosen = trials[best]
        found += [chosen, trials[gained.argmax()]]
        budget -= problem.costs[affordable[best]]
        affordable = affordable[~chosen[affordable] & (problem.costs[affordable] <= budget)]
    return np.array(found)
