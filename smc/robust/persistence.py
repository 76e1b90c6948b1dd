"""How much of the fix's error persists, found from how its readings scatter about the dead reckoning."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc.checks import Array
from smc.messages import Persistence
from smc.noise import LastingError, NoiseFigures
from smc.robust import faults
from smc.robust.readings import Readings

SLOW = 40.0
"""The time constant, in seconds, of a receiver's error that shows no faster one."""
WHITE, SHARE, TIME = np.array(
    [
        (1.0, 0.0, SLOW),
        *((1 - share, share, SLOW) for share in (0.4, 0.7, 0.9)),
        *((0.01, 0.99, time) for time in (SLOW, 5.0, 1.5, 0.4)),
        *((louder, 0.0, SLOW) for louder in (4.0, 16.0, 64.0, 256.0)),
    ]
).T
"""The kinds of error that are weighed: the white and the lasting part of the declared variance, and how long
the latter lasts. The last ones are fixes that are noisier than they say."""
PRIOR = np.array([0.4, *[0.08] * 7, *[0.01] * 4])
CHANGE = 1 / 300
"""How often, a second, the kind is drawn afresh."""
LEAST_WHITE = 0.1
"""The share of the declared variance that counts as white in any case."""
LEAST_GAIN = 0.25
"""Of each kind's filter, so that a fault, which is for others to judge, is soon forgotten."""


class Scatter(NamedTuple):
    """For each kind of error, a filter of where the fix would lie without its white part."""

    weights: Array = PRIOR
    levels: NDArray[np.complex128] | None = None
    """As x + iy."""
    variances: Array = np.zeros(len(PRIOR))
    seconds: float = 0.0
    """Since the last fix."""

    def moved(self, by: complex, variance: float, seconds: float) -> "Scatter":
        if self.levels is None:
            return self
        return Scatter(self.weights, self.levels + by, self.variances + variance, self.seconds + seconds)

    def fixed(self, readings: Readings, declared: float) -> "Scatter":
        """After this step's readings, whose fix declares this variance. It must give x and y."""
        if readings.layout.to_place is None:
            return self
        place, white = readings.y.dot(readings.layout.to_place), WHITE * declared
        if self.levels is None:
            return Scatter(self.weights, np.full(len(PRIOR), place), white)
        prior = self.variances - 2 * declared * SHARE * np.expm1(-self.seconds / TIME)
        gap, total = place - self.levels, prior + white
        half = np.abs(gap) ** 2 / (2 * total)
        weights = self.weights + (PRIOR - self.weights) * min(CHANGE * self.seconds, 1.0)
        weights *= (np.exp(-half) + faults.OUTLIER / (1 + half) / (1 + half)) / total
        gain = np.maximum(prior / total, LEAST_GAIN)
        return Scatter(
            weights / weights.sum(), self.levels + gain * gap, (1 - gain) ** 2 * prior + gain**2 * white
        )

    def persistence(self) -> Persistence:
        white, share, rate = _MOMENTS.dot(self.weights).tolist()
        return Persistence(max(white, LEAST_WHITE), min(share, 1.0), share / rate if rate else SLOW)


_MOMENTS = np.array([WHITE, SHARE, SHARE / TIME])


def persistence_of(scatter: Scatter, figures: NoiseFigures, variances: Array) -> list[Persistence]:
    """Of the fix as found, and of the IMU and the encoder as fitted, given the three declared variances."""
    found = [scatter.persistence()]
    for name, declared in zip(("heading", "speed"), variances[1:].tolist(), strict=True):
        fitted = figures.lasting.get(name, _UNCALIBRATED)
        share = min(fitted.variance / declared, 1 - LEAST_WHITE) if declared else 0.0
        found.append(Persistence(1 - share, share, fitted.correlation_time))
    return found


_UNCALIBRATED = LastingError()
