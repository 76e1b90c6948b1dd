"""The onboard readings, as measurements of the vehicle's state and of its sensors' errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc import ekf
from smc.checks import Array
from smc.messages import Measurement, Persistence
from smc.robust import faults
from smc.robust.belief import LASTING, OFFSETS, ONBOARD, OWN, SENSOR_OF_AXIS, SENSOR_OF_STATE, SENSORS


class Rows(NamedTuple):
    """y = H x + v, where v is white with covariance V."""

    H: Array
    V: Array
    y: Array
    parties: NDArray[np.intp]
    """The sensor that each row comes from."""

    def widened(self, size: int) -> "Rows":
        """For a state that goes on beyond what these read."""
        if size == self.H.shape[1]:
            return self
        H = np.zeros((len(self.y), size))
        H[:, : self.H.shape[1]] = self.H
        return self._replace(H=H)


class Readings(NamedTuple):
    """A step's onboard readings. A row belongs to the sensor of the first state that it reads."""

    C: Array
    V: Array
    y: Array
    """With angles unwrapped to lie near the state."""
    sensors: NDArray[np.intp]

    @classmethod
    def of(
        cls, onboard: Measurement, ignored: Sequence[int], state: Array, angles: Sequence[int]
    ) -> "Readings":
        count = len(onboard.y)
        C, V = (
            np.array(onboard.C, float).reshape(count, OWN),
            np.array(onboard.V, float).reshape(count, count),
        )
        y = C.dot(state) + ekf.innovation(C, np.array(onboard.y, float), state, angles)
        used = [row for row in range(count) if row not in ignored and any(onboard.C[row])]
        if len(used) < count:
            C, V, y = C[used], V[used][:, used], y[used]
        return cls(C, V, y, SENSOR_OF_AXIS[(C != 0).argmax(axis=1)])

    def rows(self, persistence: Sequence[Persistence]) -> Rows:
        """In the `ONBOARD` states."""
        white, share = np.sqrt([(one.white, one.share) for one in persistence])[self.sensors].T
        own = self.C * (self.sensors[:, None] == SENSOR_OF_AXIS)
        directions = own / np.sqrt((own * own).sum(axis=1, keepdims=True))
        H = np.zeros((len(self.y), ONBOARD))
        H[:, :OWN], H[:, OFFSETS] = self.C, own
        H[:, LASTING] = (square_root(self.V) * share).dot(directions)
        return Rows(H, self.V * np.outer(white, white), self.y, self.sensors)

    def variances(self, last: Array) -> Array:
        """What the fix, the IMU and the encoder declare. One that gave no reading keeps its `last`."""
        count = np.bincount(self.sensors, minlength=len(last))
        total = np.bincount(self.sensors, self.V.diagonal() / (self.C * self.C).sum(axis=1), len(last))
        return np.where(count, total / np.maximum(count, 1), last)


UNHEARD: Array = np.zeros(len(SENSORS))
_SIZE, _SIZE_IN_NOISE = (np.resize(each, ONBOARD) ** 2 for each in (faults.SIZE, faults.SIZE_IN_NOISE))


def onboard_shifts(variances: Array) -> Array:
    """Each `ONBOARD` state's squared shift."""
    shifts: Array = _SIZE + _SIZE_IN_NOISE * variances[SENSOR_OF_STATE]
    return shifts


def time_constants(persistence: Sequence[Persistence], further: Sequence[float]) -> Array:
    """Of the `ONBOARD` states, and then those of some further ones."""
    times = np.array([*[np.inf] * ONBOARD, *further])
    times[LASTING] = [persistence[sensor].time for sensor in SENSOR_OF_AXIS.tolist()]
    return times


def square_root(V: Array) -> Array:
    """The symmetric root of each covariance, which unlike Cholesky's turns with the world's axes."""
    if np.count_nonzero(V) * V.shape[-1] == V.size:
        return np.sqrt(V)
    values, vectors = np.linalg.eigh(V)
    root: Array = (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    return root
