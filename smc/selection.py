"""Choosing sensors for one step, and certifying the result."""

import math
import operator
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from smc.ceiling import best_within
from smc.checks import Array, Mask, SmcError, as_array, check_cost, check_covariance, check_vector
from smc.diagonal_gains import cheapest_cover
from smc.ekf import symmetric
from smc.knapsack import ROUNDING
from smc.levels import alpha_for, as_box
from smc.messages import Verdict
from smc.plugins import find_plugin
from smc.problem import Pick, Problem
from smc.selectors import SELECTORS, Selector, certified

__all__ = ["SELECTORS", "Choice", "Selector", "Sensor", "choose", "find_selector", "select"]


@dataclass(frozen=True, eq=False)
class Sensor:
    """A measurement y = C x + v on offer at `cost`, where v has covariance V. Checked as it is made."""

    name: str
    C: ArrayLike
    V: ArrayLike
    cost: float
    information: Array = field(init=False, repr=False)
    """CᵀV⁻¹C."""

    def __post_init__(self) -> None:
        try:
            C, V = as_array(self.C, "C", 2), as_array(self.V, "V", 2)
            check_vector(C.ravel().tolist(), C.size, "C")
            check_covariance(V.tolist(), len(C), "V")
            check_cost(self.cost, "the cost")
        except SmcError as error:
            raise SmcError(f"sensor {self.name!r}: {error}") from None
        object.__setattr__(self, "information", C.T.dot(np.linalg.solve(V, C)))


@dataclass(frozen=True, eq=False)
class Choice:
    """What was bought, and what it achieves."""

    selected: list[str]
    cost: float
    covariance: Array
    """The posterior."""
    bounds: Array
    """The certified box k*."""
    verdict: Verdict
    """`met`: k* ≤ k. `unmet`: not by this choice. `infeasible`: not even with every sensor."""
    optimal: bool
    """Whether the choice is proven to be the cheapest that meets the selector's constraint."""
    capped: bool
    """Whether the ceiling changed the choice."""


def find_selector(selector: str | Selector) -> Selector:
    """A selector from a built-in name, a `smc_testbed.selectors` entry point or a callable."""
    found: Selector = find_plugin(selector, SELECTORS, "selector")
    return found


def select(
    covariance: ArrayLike,
    sensors: Iterable[Sensor],
    bounds: ArrayLike,
    p: float = 0.95,
    selector: str | Selector = "certified",
    ceiling: float | None = None,
    certificate: str = "ellipsoid",
) -> Choice:
    """Choose sensors so that the error stays within `bounds` with probability `p`.

    `covariance` is P after the onboard update, of any size. A choice that costs more than `ceiling` gives
    way to the best bound within it. The `certificate`, `ellipsoid` or `tight`, says how k* follows from P.
    Raises `SmcError`, a `ValueError`, for input that cannot be used.
    """
    P = as_array(covariance, "the covariance", 2)
    size = len(P)
    check_covariance(P.tolist(), size, "the covariance")
    sensors = list(sensors)
    for sensor in sensors:
        if not isinstance(sensor, Sensor):
            raise SmcError(f"every sensor must be a smc.Sensor, not {sensor!r}")
        if len(sensor.information) != size:
            columns = len(sensor.information)
            raise SmcError(
                f"sensor {sensor.name!r}: C has {columns} columns for a state of {size} dimensions"
            )
    names = [sensor.name for sensor in sensors]
    if len(set(names)) < len(names):
        raise SmcError(f"two sensors are named {Counter(names).most_common(1)[0][0]!r}")
    costs = np.array([sensor.cost for sensor in sensors], dtype=float)
    gains = np.array([sensor.information for sensor in sensors]).reshape(-1, size, size)
    box = as_box(bounds, size)
    alpha, method = alpha_for(box.tolist(), p, certificate), find_selector(selector)
    if size == 4 and method is certified and ceiling is None:
        diagonals = gains.diagonal(axis1=1, axis2=2).copy()
        is_diagonal = np.count_nonzero(gains) == np.count_nonzero(diagonals)
        if is_diagonal and (cover := cheapest_cover(P.tolist(), costs, diagonals, box.tolist(), alpha)):
            selected = [names[index] for index in cover.indices]
            cost = math.fsum([sensors[index].cost for index in cover.indices])
            posterior = np.array(cover.posterior).reshape(4, 4)
            return Choice(selected, cost, posterior, np.array(cover.bounds), "met", cover.optimal, False)
    return choose(Problem(names, costs, gains, P, box, alpha), method, ceiling)[1]


def choose(problem: Problem, selector: Selector, ceiling: float | None) -> tuple[Mask, Choice]:
    """Run a selector, hold it to the ceiling, and judge the result on (12) whatever the selector believes."""
    if ceiling is not None and ceiling != math.inf:
        check_cost(ceiling, "the ceiling")
    indices, optimal = checked_pick(selector(problem), len(problem.costs))
    chosen = problem.mask(indices)
    capped = ceiling is not None and bool(problem.costs.dot(chosen) > ceiling * (1 + ROUNDING))
    if ceiling is not None and capped:
        chosen, optimal = best_within(problem, ceiling), False
    verdict: Verdict = "met"
    if not problem.meets(chosen):
        verdict = "unmet" if problem.meets(np.ones_like(chosen)) else "infeasible"
    bought, costs = chosen.nonzero()[0].tolist(), problem.costs.tolist()
    selected, cost = [problem.names[index] for index in bought], math.fsum([costs[index] for index in bought])
    posterior, bounds = symmetric(problem.posterior(chosen)), np.array(problem.bounds(chosen))
    return chosen, Choice(selected, cost, posterior, bounds, verdict, optimal, capped)


def checked_pick(answer: Pick | Iterable[int], count: int) -> Pick:
    """A selector's answer, or `SmcError` unless that is indices of the `count` sensors."""
    given, optimal = answer if isinstance(answer, Pick) else (answer, False)
    try:
        indices = [-1 if isinstance(index, bool) else operator.index(index) for index in given]
    except TypeError:
        indices = [-1]
    if indices and not 0 <= min(indices) <= max(indices) < count:
        raise SmcError(f"a selector must return indices below {count}, the number of sensors, not {given!r}")
    return Pick(indices, bool(optimal))
