"""The onboard readings, as measurements of the vehicle's state and of its sensors' errors."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc import ekf
from smc.checks import Array
from smc.messages import Measurement, Persistence
from smc.robust import faults
from smc.robust.belief import FIX, LASTING, OFFSETS, ONBOARD, OWN, SENSOR_OF_AXIS, SENSOR_OF_STATE, SENSORS


class Rows(NamedTuple):
    """y = H x + v, where v is white with covariance V."""

    H: Array
    V: Array
    y: Array
    parties: list[int]
    """The sensor that each row comes from."""

    def widened(self, size: int) -> "Rows":
        """For a state that goes on beyond what these read."""
        if size == self.H.shape[1]:
            return self
        H = np.zeros((len(self.y), size))
        H[:, : self.H.shape[1]] = self.H
        return Rows(H, self.V, self.y, self.parties)


class Layout(NamedTuple):
    """What follows from C alone, which seldom changes. A row belongs to the sensor of its first state."""

    C: Array
    sensors: list[int]
    H: Array
    """In the `ONBOARD` states, without the lasting errors."""
    directions: Array
    """Of each row, among its own sensor's axes."""
    to_variances: Array
    """From diag V to each sensor's variance."""
    to_place: NDArray[np.complex128] | None
    """From y to the fix's position x + iy, if it gives both and reads nothing else."""


@lru_cache(maxsize=32)
def _layout(reads: tuple[tuple[float, ...], ...]) -> Layout:
    C = np.array(reads, float).reshape(len(reads), OWN)
    sensors = SENSOR_OF_AXIS[(C != 0).argmax(axis=1)]
    own, H = C * (sensors[:, None] == SENSOR_OF_AXIS), np.zeros((len(C), ONBOARD))
    H[:, :OWN], H[:, OFFSETS] = C, own
    whose = np.equal.outer(SENSORS, sensors)
    to_variances = whose / (C * C).sum(axis=1) / np.maximum(whose.sum(axis=1, keepdims=True), 1)
    normal, to_place = own[:, :2].T.dot(own[:, :2]), None
    if not C[whose[FIX], 2:].any() and np.linalg.det(normal) > 1e-6 * normal.diagonal().prod():
        to_place = np.dot([1, 1j], np.linalg.solve(normal, own[:, :2].T))
    return Layout(C, sensors.tolist(), H, own / np.linalg.norm(own, axis=1)[:, None], to_variances, to_place)


class Readings(NamedTuple):
    """A step's onboard readings."""

    layout: Layout
    V: Array
    y: Array
    """With angles unwrapped to lie near the state."""

    @classmethod
    def of(
        cls, onboard: Measurement, ignored: Sequence[int], state: Array, angles: Sequence[int]
    ) -> "Readings":
        used = [row for row, reads in enumerate(onboard.C) if row not in ignored and any(reads)]
        layout = _layout(tuple([tuple(onboard.C[row]) for row in used]))
        V, y = np.array(onboard.V, float).reshape(len(onboard.y), len(onboard.y)), np.array(onboard.y, float)
        if len(used) < len(y):
            V, y = V[used][:, used], y[used]
        return cls(layout, V, layout.C.dot(state) + ekf.innovation(layout.C, y, state, angles))

    def rows(self, persistence: Sequence[Persistence], size: int = ONBOARD) -> Rows:
        """In the `ONBOARD` states, or in a longer state that begins with them."""
        layout = self.layout
        white = np.array([math.sqrt(persistence[sensor].white) for sensor in layout.sensors])
        share = np.array([math.sqrt(persistence[sensor].share) for sensor in layout.sensors])
        H = np.zeros((len(self.y), size))
        H[:, :ONBOARD] = layout.H
        H[:, LASTING] = (square_root(self.V) * share).dot(layout.directions)
        return Rows(H, self.V * (white[:, None] * white), self.y, layout.sensors)

    def variances(self, last: Array) -> Array:
        """What the fix, the IMU and the encoder declare. One that gave no reading keeps its `last`."""
        declared = self.layout.to_variances.dot(self.V.diagonal())
        return np.where(declared, declared, last)


UNHEARD: Array = np.zeros(len(SENSORS))
_SIZE, _SIZE_IN_NOISE = (np.resize(each, ONBOARD) ** 2 for each in (faults.SIZE, faults.SIZE_IN_NOISE))


def onboard_shifts(variances: Array) -> Array:
    """Each `ONBOARD` state's squared shift."""
    shifts: Array = _SIZE + _SIZE_IN_NOISE * variances[SENSOR_OF_STATE]
    return shifts


def time_constants(persistence: Sequence[Persistence], further: Sequence[float]) -> Array:
    """Of the `ONBOARD` states, and then those of some further ones."""
    times = [*[math.inf] * ONBOARD, *further]
    times[LASTING] = [persistence[sensor].time for sensor in SENSOR_OF_AXIS.tolist()]
    return np.array(times)


def square_root(V: Array) -> Array:
    """The symmetric root of each covariance, which unlike Cholesky's turns with the world's axes."""
    if np.count_nonzero(V) * V.shape[-1] == V.size:
        return np.sqrt(V)
    values, vectors = np.linalg.eigh(V)
    root: Array = (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    return root
