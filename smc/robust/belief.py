"""What vehicle and center tell each other: one Gaussian over the vehicle's state and its sensors' errors."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc import ekf
from smc.checks import LARGEST, Array, Mask, SmcError, check_vector
from smc.messages import ErrorSource, ErrorStates, Persistence
from smc.robust import faults

OWN = 4
"""The vehicle's own states, which come first."""
LASTING, OFFSETS, ONBOARD = slice(4, 8), slice(8, 12), 14
"""Then, for each of those, its onboard sensor's lasting error in σ and its offset; and the fix's drift."""
FIX, IMU, ENCODER = SENSORS = range(3)
SENSOR_OF_AXIS = np.array([FIX, FIX, IMU, ENCODER])
SENSOR_OF_STATE = np.concatenate([*[SENSOR_OF_AXIS] * 3, [FIX, FIX]])
KIND_OF_STATE = np.repeat([faults.PLAIN, faults.OFFSET, faults.BIAS, faults.DRIFT], [8, 2, 2, 2])
FOLLOWED = np.eye(OWN, ONBOARD, OFFSETS.start) - np.eye(OWN, ONBOARD)
"""For each axis, the error of an estimate that took its sensor's offset for the vehicle's motion."""
ALL_SOUND = (faults.SOUND,) * 3
_POSSIBLE = set(product(faults.CONDITIONS, *[range(faults.DRIFTING)] * 2))
CERTAIN = 1e-9
"""The variance of an error that is known, since a covariance must be invertible."""
NEAR_ENOUGH = 1.05
"""A covariance is not widened by less than this factor."""


@cache
def held(conditions: tuple[int, ...]) -> NDArray[np.intp]:
    """Which of the first `ONBOARD` states exist while the onboard sensors are in these conditions."""
    return np.flatnonzero(faults.HELD[np.array(conditions)[SENSOR_OF_STATE], KIND_OF_STATE])


class Belief(NamedTuple):
    """The states `held(conditions)`, and then each external source's lasting error, in σ."""

    x: Array
    P: Array
    conditions: tuple[int, ...] = ALL_SOUND
    sources: Sequence[ErrorSource] = ()

    @classmethod
    def of_vehicle(cls, state: Array, P: Array) -> "Belief":
        """With nothing known of any sensor's error."""
        return cls(state, P).grown(np.ones(OWN))

    @classmethod
    def unpack(
        cls, state: list[float], covariance: list[list[float]], errors: ErrorStates | None
    ) -> "Belief":
        own = np.array(covariance, dtype=float)
        if errors is None:
            return cls.of_vehicle(np.array(state, dtype=float), own)
        x = np.array(state + errors.mean, dtype=float)
        root = np.zeros((len(x), len(x)))
        root[:OWN, :OWN], root[_sent(len(x))] = np.linalg.cholesky(own), np.frombuffer(errors.factor, "<f4")
        if not (root.diagonal().min() > 0 and np.abs(root).max() < LARGEST):
            raise SmcError("the errors' covariance is not positive definite")
        P = root.dot(root.T)
        P[:OWN, :OWN] = own
        return cls(x, P, errors.conditions, errors.sources)

    def pack(self, persistence: Sequence[Persistence] = ()) -> ErrorStates:
        factor = np.linalg.cholesky(self.P)[_sent(len(self.x))].astype("<f4").tobytes()
        mean = self.x[OWN:].tolist()
        return ErrorStates(list(self.sources), mean, [], factor, self.conditions, tuple(persistence))

    def places(self) -> list[tuple[ErrorSource, slice]]:
        """Each source, and where its error lies in the state."""
        starts = accumulate((source.size for source in self.sources), initial=len(held(self.conditions)))
        return [
            (source, slice(at, at + source.size)) for source, at in zip(self.sources, starts, strict=False)
        ]

    def grown(self, variances: Array, sources: Sequence[ErrorSource] = ()) -> "Belief":
        """With further states at the end, independent of all others."""
        old = len(self.x)
        size = old + len(variances)
        x, P = np.zeros(size), np.zeros((size, size))
        x[:old], P[:old, :old], P.flat[old * (size + 1) :: size + 1] = self.x, self.P, variances
        return Belief(x, P, self.conditions, [*self.sources, *sources])

    def keeping(self, flags: Sequence[bool]) -> "Belief":
        """Marginalize out the sources that are not flagged."""
        if all(flags):
            return self
        kept = np.repeat([True, *flags], [len(held(self.conditions)), *(each.size for each in self.sources)])
        sources = [source for source, flag in zip(self.sources, flags, strict=True) if flag]
        return Belief(self.x[kept], self.P[kept][:, kept], self.conditions, sources)

    def in_full(self) -> tuple[Array, Array]:
        """x and P with all `ONBOARD` states, of which those that do not exist are zero."""
        place = placed(self.conditions, len(self.x) - len(held(self.conditions)))
        return place.dot(self.x), place.dot(self.P).dot(place.T)

    def under(self, conditions: tuple[int, ...]) -> "Belief":
        """The same belief in the states of other conditions."""
        if conditions == self.conditions:
            return self
        x, P = self.in_full()
        place = placed(conditions, len(x) - ONBOARD)
        P = place.T.dot(P).dot(place)
        return Belief(x.dot(place), P + np.diag(CERTAIN * (P.diagonal() == 0)), conditions, self.sources)

    def covering(self, other: "Belief", reach: float) -> "Belief":
        """Widened as little as will let a box of σ·√(`reach` + z²) hold `other`'s box of z·σ, for any z.

        That is so once P ⪰ P' + d·dᵀ/`reach`, where d separates the two estimates (by Cauchy and Schwarz).
        """
        size = len(other.x)
        gap, own = other.x - self.x[:size], self.P[:size, :size]
        needed = other.P + gap[:, None] * (gap / reach)
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(own * NEAR_ENOUGH - needed)
            return self
        root = np.linalg.cholesky(own)
        inverse = np.linalg.inv(root)
        ratios, directions = np.linalg.eigh(inverse.dot(needed).dot(inverse.T))
        lacking, P = root.dot(directions) * np.sqrt(np.maximum(ratios - 1, 0.0)), self.P.copy()
        P[:size, :size] += lacking.dot(lacking.T)
        return self._replace(P=ekf.symmetric(P))


@cache
def placed(conditions: tuple[int, ...], further: int) -> Array:
    """The matrix that puts a belief's states among all `ONBOARD` and some further ones."""
    return np.eye(ONBOARD + further)[:, [*held(conditions), *range(ONBOARD, ONBOARD + further)]]


def check_errors(errors: ErrorStates) -> None:
    """Raise `SmcError` unless these can be unpacked."""
    for source in errors.sources:
        if source.axes or not (source.size > 0 and source.correlation_time > 0):
            raise SmcError(f"the error source {source.name!r} is malformed")
    if errors.conditions not in _POSSIBLE:
        raise SmcError("the onboard sensors' conditions are malformed; is the sender of an older release?")
    if len(errors.persistence) not in (0, len(SENSORS)) or not all(
        0 < one.white < LARGEST and 0 <= one.share <= 1 and one.time > 0 for one in errors.persistence
    ):
        raise SmcError("the onboard sensors' persistence is malformed")
    size = len(held(errors.conditions)) - OWN + sum(source.size for source in errors.sources)
    check_vector(errors.mean, size, "the errors' mean")
    if len(errors.factor) != 4 * (size * OWN + size * (size + 1) // 2):
        raise SmcError(f"the errors' covariance does not fit their {size} states")


@cache
def _sent(size: int) -> Mask:
    """The entries of P's Cholesky factor that `ErrorStates` holds."""
    sent = np.tri(size, dtype=bool)
    sent[:OWN] = False
    return sent
