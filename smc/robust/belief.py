"""The vehicle's state, extended by the persistent errors of the sensors in use."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from smc import ekf
from smc.checks import Array, Mask, SmcError, check_vector
from smc.messages import ErrorSource, ErrorStates, Measurement

OWN = 4
"""The vehicle's own states, which come first."""
POSITION = (0, 1)
ONBOARD = {POSITION: "position", (2,): "heading", (3,): "speed"}
FAULT_TIME = 30.0
"""The time constant, in seconds, with which an onboard sensor's fault is expected to pass."""
CHANGE_TIME = 4.0
"""In this many seconds, an onboard sensor that is known to be off may change by as much again."""


class Belief(NamedTuple):
    """An estimate and its covariance. Each source adds a first-order Gauss-Markov error to the state.

    An onboard sensor's error is in its own units, and is there only while the sensor is in doubt. An external
    sensor's has unit variance and is scaled by each offer's V, so it follows the offer's confidence.
    """

    x: Array
    P: Array
    sources: Sequence[ErrorSource] = ()

    @classmethod
    def unpack(
        cls, state: list[float], covariance: list[list[float]], errors: ErrorStates | None
    ) -> "Belief":
        if errors is None:
            return cls(np.array(state, dtype=float), np.array(covariance, dtype=float))
        x = np.array(state + errors.mean, dtype=float)
        P, sent = np.empty((len(x), len(x))), _sent(len(x))
        P[:OWN, :OWN] = covariance
        P[sent] = P.T[sent] = np.array(errors.covariance)
        return cls(x, P, errors.sources)

    def pack(self) -> ErrorStates | None:
        if not self.sources:
            return None
        return ErrorStates(list(self.sources), self.x[OWN:].tolist(), self.P[_sent(len(self.x))].tolist())

    def places(self) -> list[tuple[ErrorSource, slice]]:
        """Each source, and where its error lies in the state."""
        starts = accumulate((source.size for source in self.sources), initial=OWN)
        return [
            (source, slice(at, at + source.size)) for source, at in zip(self.sources, starts, strict=False)
        ]

    def adding(self, sources: Sequence[ErrorSource], variance: float) -> "Belief":
        if not sources:
            return self
        old, new = len(self.x), len(self.x) + sum(source.size for source in sources)
        x, P = np.zeros(new), np.eye(new) * variance
        x[:old], P[:old, :old] = self.x, self.P
        return Belief(x, P, [*self.sources, *sources])

    def keeping(self, flags: Sequence[bool]) -> "Belief":
        """Marginalize out the sources that are not flagged."""
        if all(flags):
            return self
        kept = np.repeat([True, *flags], [OWN, *(source.size for source in self.sources)])
        sources = [source for source, flag in zip(self.sources, flags, strict=True) if flag]
        return Belief(self.x[kept], self.P[kept][:, kept], sources)

    def advanced(self, state: Array, F: Array, Q: Array, dt: float) -> "Belief":
        """(2) and (3), given the vehicle's part of them."""
        decay, drive = [1.0] * OWN, [0.0] * OWN
        for source, place in self.places():
            factor = math.exp(-dt / source.correlation_time)
            decay += [factor] * source.size
            drive += [
                self._proven_error(place) * dt / CHANGE_TIME if source.axes else 1 - factor**2
            ] * source.size
        transition, noise, x = np.diag(decay), np.diag(drive), self.x * decay
        transition[:OWN, :OWN], noise[:OWN, :OWN], x[:OWN] = F, Q, state
        P = ekf.symmetric(transition.dot(self.P).dot(transition.T) + noise)
        return Belief(x, P, [replace(source, idle=source.idle + dt) for source in self.sources])

    def _proven_error(self, place: slice) -> float:
        """The squared error that noise does not explain, so that a false alarm cannot keep itself alive."""
        return max(float(self.x[place].dot(self.x[place]) - 2 * self.P[place, place].trace()), 0.0)

    def doubting(self, axes: tuple[int, ...], track: float, sensor: float) -> "Belief":
        """Add variance to some of the vehicle's states, and to the error of their onboard sensor."""
        known = any(source.axes == axes for source in self.sources)
        fresh = [] if known else [ErrorSource(ONBOARD[axes], len(axes), FAULT_TIME, axes=axes)]
        belief = self.adding(fresh, 0.0)
        added = np.zeros(len(belief.x))
        added[list(axes)] = track
        added[next(place for source, place in belief.places() if source.axes == axes)] = sensor
        return belief._replace(P=belief.P + np.diag(added))

    def onboard_rows(self, onboard: Measurement, angles: Sequence[int]) -> tuple[Array, Array, Array]:
        """C in the extended state, V and the innovation of an onboard measurement."""
        own, offset = np.array(onboard.C, dtype=float), np.zeros(OWN)
        C = np.zeros((len(own), len(self.x)))
        C[:, :OWN] = own
        for source, place in self.places():
            if source.axes:
                C[:, place], offset[list(source.axes)] = own[:, source.axes], self.x[place]
        residual = ekf.innovation(own, np.array(onboard.y), self.x[:OWN] + offset, angles)
        return C, np.array(onboard.V), residual

    def corrected(self, C: Array, V: Array, residual: Array, ignored: Sequence[int]) -> "Belief":
        if ignored:
            used = [row for row in range(len(C)) if row not in ignored]
            C, V, residual = C[used], V[used][:, used], residual[used]
        return Belief(*ekf.correct(self.x, self.P, C, V, residual), self.sources) if len(C) else self


def check_errors(errors: ErrorStates) -> None:
    """Raise `SmcError` unless these can be unpacked."""
    for source in errors.sources:
        fits = (source.axes in ONBOARD and source.size == len(source.axes)) or not source.axes
        if not (fits and source.size > 0 and source.correlation_time > 0):
            raise SmcError(f"the error source {source.name!r} is malformed")
    size = sum(source.size for source in errors.sources)
    check_vector(errors.mean, size, "the errors' mean")
    check_vector(errors.covariance, size * OWN + size * (size + 1) // 2, "the errors' covariance")


@cache
def _sent(size: int) -> Mask:
    """The entries of P that `ErrorStates` holds."""
    sent = np.tri(size, dtype=bool)
    sent[:OWN] = False
    return sent
