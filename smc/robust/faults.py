"""The gross faults that any sensor may have, with their prior rates. docs/method.md lists every figure."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from smc.checks import LARGEST, Array

SOUND, SHIFTED, WILD, DRIFTING = CONDITIONS = range(4)
"""A shifted sensor is off by a constant, a wild one's offset leaps about, and a drifting one's creeps."""

ONSET = 1 / 200
"""How often, a second, a sensor shifts or begins to drift."""
RECOVERY = 1 / 60
RELAPSE = 1 / 10
"""How often a sensor that has shifted begins to drift."""
WILD_ONSET, WILD_END = 1 / 1000, 4.0
CARRIED_OFF = 1 / 36_000
"""How often the vehicle is suddenly somewhere else, or turns out to be lost while it blames its fix."""
UNSEEN = 4.0
"""Seconds for which a sensor that is heard for the first time has had the chance to fail."""

SIZE = np.array([0.3, 0.3, 0.1, 0.1])
"""σ of a shift in x, y, heading and speed, besides `SIZE_IN_NOISE` times the sensor's own σ."""
SIZE_IN_NOISE = np.array([2.0, 2.0, 1.0, 1.0])
WILD_SIZE = 3.0
"""In shifts: σ of a wild offset, of its change in a second, and of the way that a vehicle is carried."""
DRIFT_TIME = 10.0
"""A drift covers one shift in this many seconds."""
ASTRAY = 15.0
"""An external sensor drifts this many times faster: it watches something else, or has frozen."""
WANDER_TIME = 5.0
"""In this many seconds its rate may change by as much again."""
FADING = 1 / 30
"""The share of a drift, and of its rate, that goes in a second: a sensor does not stray without bound."""
UNNOTICED = 0.5
"""In shifts: σ of how far a fix may have drifted without the vehicle noticing."""
TAILS = 4.0
"""The degrees of freedom of Student's t, whose tails a sound sensor's errors have around a Gaussian core."""
NEGLIGIBLE = 0.005
"""The probability of each hypothesis that the box need not cover."""
OUTLIER = 0.001
"""The probability with which a Gaussian offer is taken for an outlier."""

RATES = np.array(
    [
        [0.0, ONSET, WILD_ONSET, ONSET],
        [RECOVERY, 0.0, ONSET, RELAPSE],
        [WILD_END, WILD_END, 0.0, ONSET],
        [RECOVERY, ONSET, ONSET, 0.0],
    ]
)
"""From each condition to each other."""

PLAIN, OFFSET, DRIFT, PLACE, BIAS = KINDS = range(5)
"""What a fault does to a state: nothing; or it is a sensor's offset, that one's rate, or the position; or the
offset of a sensor that has no drift of its own, and whose shift therefore wanders."""
HELD = np.ones((len(CONDITIONS), len(KINDS)))
"""By condition and kind of state: whether the state exists."""
HELD[SOUND, [OFFSET, BIAS]] = HELD[[SOUND, SHIFTED, WILD], DRIFT] = 0.0
JUMP = np.zeros((len(CONDITIONS), *HELD.shape))
"""By old condition, new condition and kind of state: the variance that the change adds, in squared shifts."""
JUMP[[SOUND, DRIFTING], SHIFTED, OFFSET] = 1.0
JUMP[[SOUND, SHIFTED, DRIFTING], WILD, OFFSET] = WILD_SIZE**2
JUMP[[SOUND, SHIFTED, WILD], DRIFTING, DRIFT] = DRIFT_TIME**-2
JUMP[[SOUND, SHIFTED], [SHIFTED, SOUND], PLACE] = WILD_SIZE**2
JUMP[:, :, BIAS] = JUMP[:, :, OFFSET]
WANDER = np.zeros_like(HELD)
"""By condition and kind of state: the variance that a second adds, in squared shifts."""
WANDER[WILD, [OFFSET, BIAS]] = WILD_SIZE**2
WANDER[SHIFTED, BIAS] = RECOVERY
WANDER[DRIFTING, DRIFT] = DRIFT_TIME**-2 / WANDER_TIME
FADE = np.zeros_like(HELD)
"""By condition and kind of state: the share that a second takes away."""
FADE[DRIFTING, [OFFSET, DRIFT]] = FADING


def excess(distances: Array, rows: ArrayLike) -> Array:
    """The factor on a reading's covariance at this squared Mahalanobis distance, which gives it its tails."""
    factors: Array = np.maximum(distances / np.add(TAILS, rows), 1.0)
    return factors


def squared_shift(row: Sequence[float], variance: float) -> float:
    """The variance of a shift in one row of C, for a sensor whose own noise has this variance."""
    in_noise = variance / max(math.hypot(*row) ** 2, 1 / LARGEST)
    return sum(c * c * (size + more * in_noise) for c, (size, more) in zip(row, _SQUARES, strict=True))


_SQUARES: list[list[float]] = (np.transpose([SIZE, SIZE_IN_NOISE]) ** 2).tolist()
