"""One step's selection problem, as a selector sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from smc.checks import Array, Mask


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
    information: Array = field(init=False)
    """P⁻¹."""
    _posteriors: dict[bytes, Array] = field(init=False, default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self.information = np.linalg.inv(self.covariance)

    def mask(self, indices: Sequence[int]) -> Mask:
        """One flag per sensor, set for those in `indices`."""
        chosen = np.zeros(len(self.costs), dtype=bool)
        chosen.put(indices, True)
        return chosen

    def information_with(self, chosen: Mask | Array) -> Array:
        """P⁻¹ after buying the flagged sensors (6), for one set or a stack of them."""
        added = chosen.dot(self.gains.reshape(-1, self.information.size))
        total: Array = self.information + added.reshape(chosen.shape[:-1] + self.information.shape)
        return total

    def posterior(self, chosen: Mask | Array) -> Array:
        """P after buying the flagged sensors."""
        key = chosen.tobytes()
        if key not in self._posteriors:
            bought = np.count_nonzero(chosen)
            self._posteriors[key] = (
                np.linalg.inv(self.information_with(chosen)) if bought else self.covariance
            )
        return self._posteriors[key]

    def bounds(self, chosen: Mask | Array) -> Array:
        """k* after buying the flagged sensors."""
        return np.sqrt(self.alpha * self.posterior(chosen).diagonal()[: len(self.box)])

    def meets(self, chosen: Mask | Array) -> bool:
        """Whether the flagged sensors satisfy (12)."""
        return not np.count_nonzero(self.bounds(chosen) > self.box)

    def knapsack(self) -> tuple[Array, Array]:
        """The values v (d × m) and the demand b (d) of (13)."""
        own = self.marginal()
        return own.gains.diagonal(axis1=1, axis2=2).T, own.alpha / own.box**2 - own.information.diagonal()

    def marginal(self) -> "Problem":
        """The problem in the d bounded states alone, where a sensor is worth what it adds to them by itself."""
        d = len(self.box)
        if d == len(self.covariance):
            return self
        P = self.covariance[:d, :d]
        gains = np.linalg.inv(np.linalg.inv(self.information + self.gains)[:, :d, :d]) - np.linalg.inv(P)
        axes = np.arange(d)
        gains[:, axes, axes] = np.maximum(gains[:, axes, axes], 0.0)
        return replace(self, covariance=P, gains=gains)
