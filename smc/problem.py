"""One step's selection problem, as a selector sees it."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from smc import four
from smc.checks import Array, Mask, SmcError


class Pick(NamedTuple):
    """A selector's answer. A selector with nothing to prove may return the indices alone."""

    indices: Sequence[int]
    optimal: bool = False


@dataclass
class Problem:
    """Choose among m sensors so that the error of the first d of n states fits in `box`.

    n exceeds d only under the `robust` estimator, whose further states are the sensors' persistent errors.
    """

    names: Sequence[str]
    costs: Array
    gains: Array
    """m × n × n: the information CᵀV⁻¹C that each sensor would add (6)."""
    covariance: Array
    """n × n: P after the onboard update."""
    box: Array
    """The d requested bounds k."""
    alpha: float
    vehicle: str = ""
    """Whose request this is, with its step and its time. `select` knows none of them."""
    step: int = 0
    time: float = 0.0
    information: Array = field(init=False)
    """P⁻¹."""
    _outcomes: dict[bytes, tuple[Array, list[float]]] = field(init=False, default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self.information = _inverse(np.asarray(self.covariance))[0]

    def copy(self) -> "Problem":
        """One that a selector may spoil."""
        arrays = self.costs, self.gains, self.covariance, self.box
        costs, gains, covariance, box = (array.copy() for array in arrays)
        return replace(self, names=list(self.names), costs=costs, gains=gains, covariance=covariance, box=box)

    def mask(self, indices: Sequence[int]) -> Mask:
        """One flag per sensor, set for those in `indices`."""
        chosen = np.zeros(len(self.costs), dtype=bool)
        for index in indices:
            chosen[index] = True
        return chosen

    def posterior(self, chosen: Mask | Array) -> Array:
        """P after buying the flagged sensors (6)."""
        return self._outcome(chosen)[0]

    def bounds(self, chosen: Mask | Array) -> list[float]:
        """k* after buying the flagged sensors."""
        return self._outcome(chosen)[1]

    def meets(self, chosen: Mask | Array) -> bool:
        """Whether the flagged sensors satisfy (12)."""
        return all(map(operator.le, self._outcome(chosen)[1], self.box.tolist()))

    def _outcome(self, chosen: Mask | Array) -> tuple[Array, list[float]]:
        key = chosen.tobytes()
        if known := self._outcomes.get(key):
            return known
        P, alpha = self.covariance, self.alpha
        if any(key):
            P, variances = _inverse(
                self.information + chosen.dot(self.gains.reshape(-1, P.size)).reshape(P.shape)
            )
        else:
            variances = P.diagonal().tolist()
        del variances[len(self.box) :]
        if min(variances) <= 0:
            raise SmcError("the covariance and the sensors' V are too far apart in scale to be combined")
        self._outcomes[key] = found = P, [math.sqrt(alpha * variance) for variance in variances]
        return found

    def knapsack(self) -> tuple[Array, Array]:
        """The values v (d × m) and the demand b (d) of (13)."""
        own = self.marginal()
        return own.gains.diagonal(axis1=1, axis2=2).T, own.alpha / own.box**2 - own.information.diagonal()

    def marginal(self) -> "Problem":
        """The problem in the d bounded states alone, where a sensor is worth what it alone adds to them."""
        d = len(self.box)
        if d == len(self.covariance):
            return self
        P = self.covariance[:d, :d]
        gains = np.linalg.inv(np.linalg.inv(self.information + self.gains)[:, :d, :d]) - np.linalg.inv(P)
        axes = np.arange(d)
        gains[:, axes, axes] = np.maximum(gains[:, axes, axes], 0.0)
        return replace(self, covariance=P, gains=gains)


def _inverse(matrix: Array) -> tuple[Array, list[float]]:
    """With its diagonal."""
    if len(matrix) == 4 and (entries := four.inverse(matrix.tolist())):
        return np.array(entries).reshape(4, 4), entries[::5]
    inverse = np.linalg.inv(matrix)
    return inverse, inverse.diagonal().tolist()
