"""Any filter as a vehicle's estimator. It needs to know nothing of the service, and may have more states."""

from typing import Protocol

import numpy as np

from smc import ekf
from smc.checks import Array
from smc.messages import Measurement, MessageB
from smc.models import Model, Vector
from smc.vehicle import Estimator

__all__ = ["Assisted", "Filter"]

_UNCHANGED = 1e-9  # a direction whose variance fell by a smaller share has not been measured


class Filter(Protocol):
    """Its state begins with the vehicle's own, and may go on with anything."""

    @property
    def state(self) -> Array:
        """n entries. An angle need not be wrapped."""

    @property
    def covariance(self) -> Array:
        """n × n."""

    def predict(self, control: Vector) -> None:
        """Move one step on, under the control that acted during it."""

    def update(self, y: Array, C: Array, V: Array, onboard: bool) -> None:
        """Take in y = C x + v, where v has covariance V. C has n columns, and y − C x needs no wrapping.

        Each row of an `onboard` measurement reads one state. Otherwise it is what the center bought.
        """


class Assisted(Estimator):
    """Asks the center about the filter's own posterior, and hands it the answer as one more measurement.

    The center sees only the vehicle's states. That loses nothing, since offers read no others.
    """

    def __init__(
        self, own: Filter, model: Model, Q: Array, dt: float, p: float, certificate: str = "ellipsoid"
    ) -> None:
        super().__init__(model, Q, own.state, own.covariance, dt, p, certificate)
        self._filter = own
        self._read()

    def update(self, onboard: Measurement) -> None:
        onboard.check(len(self._Q))
        if onboard.y:
            C, y = np.array(onboard.C, dtype=float), np.array(onboard.y, dtype=float)
            self._measure(C, np.array(onboard.V), ekf.innovation(C, y, self._x, self._model.angles), True)

    def _advance(self, control: Vector) -> None:
        self._filter.predict(list(control))
        self._read()

    def _adopt(self, b: MessageB) -> None:
        """The measurement that takes this Gaussian to that one, in axes where both are diagonal."""
        whiten = np.linalg.inv(np.linalg.cholesky(self._P))
        left, axes = np.linalg.eigh(whiten @ np.array(b.covariance) @ whiten.T)
        if (measured := left < 1 - _UNCHANGED).any():
            left, C = left[measured], axes.T[measured] @ whiten
            lengths = np.linalg.norm(C, axis=1)
            C, shift = C / lengths[:, None], ekf.wrapped(np.array(b.estimate) - self._x, self._model.angles)
            self._measure(C, np.diag(left / (1 - left) / lengths**2), C @ shift / (1 - left), False)

    def _measure(self, C: Array, V: Array, residual: Array, onboard: bool) -> None:
        state = np.asarray(self._filter.state, dtype=float)
        wide = np.pad(C, [(0, 0), (0, len(state) - len(self._Q))])
        self._filter.update(wide @ state + residual, wide, V, onboard)
        self._read()

    def _read(self) -> None:
        size = len(self._Q)
        self._x = ekf.wrapped(np.array(self._filter.state, dtype=float)[:size], self._model.angles)
        self._P = ekf.symmetric(np.array(self._filter.covariance, dtype=float)[:size, :size])
        self._prior = self._x, self._P
