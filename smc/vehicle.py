"""The vehicle's half of the service: a filter that can ask the center for help."""

import math
from typing import Any

import numpy as np

from smc import ekf, plain
from smc.checks import Array, check_covariance, check_vector
from smc.levels import Level, alpha, alpha_for
from smc.messages import EndService, Measurement, MessageA, MessageB
from smc.models import Model, Planar, Vector

_NO_READING = Measurement([], [], [])


class Estimator:
    """The paper's EKF. Each step: `predict`, `update`, and then optionally `request` and `accept`."""

    def __init__(
        self,
        model: Model,
        Q: Array,
        state: Array,
        covariance: Array,
        dt: float,
        p: float,
        certificate: str = "ellipsoid",
    ) -> None:
        self._model, self._Q, self._dt, self._p = model, Q, dt, p
        self._certificate, self._alpha = certificate, alpha(p, len(Q), certificate)
        self._x, self._P, self._usual_Q = state, covariance, Q
        self._prior = state, covariance
        self._onboard = _NO_READING
        self._awaited: tuple[str, int] | None = None
        self._accepted: int | None = None
        self._requested_at: float | None = None

    @property
    def state(self) -> Array:
        return self._x[: len(self._Q)].copy()

    @property
    def covariance(self) -> Array:
        return self._P[: len(self._Q), : len(self._Q)].copy()

    @property
    def bounds(self) -> Array:
        """The certified box k*."""
        box: Array = np.sqrt(self._alpha * self.covariance.diagonal())
        return box

    def listed_state(self) -> list[float]:
        """`state`, as a list."""
        state: list[float] = self.state.tolist()
        return state

    def listed_spread(self) -> tuple[plain.Rows, list[float]]:
        """`covariance` and `bounds`, as lists."""
        return self.covariance.tolist(), self.bounds.tolist()

    def predict(self, control: Vector, doubt: Vector | None = None) -> None:
        """(2) and (3): move one step on, under the control that acted during it.

        `doubt` adds to diag Q for this step alone, as when the control is only a guess.
        """
        check_vector(list(control), len(control), "the control")
        self._Q = self._usual_Q if doubt is None else self._usual_Q + np.diag(doubt)
        self._advance(control)
        self._prior, self._onboard, self._awaited = (self._x, self._P), _NO_READING, None

    def update(self, onboard: Measurement) -> None:
        """(4) and (5), with whichever onboard readings this step has."""
        onboard.check(len(self._Q))
        self._prior, self._onboard = (self._x, self._P), onboard
        self._correct(onboard)

    def request(
        self, vehicle: str, step: int, time: float, level: Level, ceiling: float | None = None
    ) -> MessageA:
        """This step's Message A: the prior, and the onboard readings that `update` was given."""
        self._awaited, self._requested_at = (vehicle, step), time
        size = len(self._Q)
        box = [1.0] * size if isinstance(level, (int, np.integer)) else level
        self._alpha = alpha_for(box, self._p, self._certificate)
        (prior, P), angles = self._own_prior(), tuple(self._model.angles)
        return MessageA(vehicle, step, time, self._onboard, prior, P, level, ceiling, self._accepted, angles)

    def accept(self, b: MessageB) -> None:
        """Take the center's estimate. An answer to any request but this step's is ignored, and free.

        A malformed one raises `SmcError`, and then counts as lost.
        """
        if (b.vehicle, b.step) == self._awaited:
            check_vector(b.estimate, len(self._Q), "the answer's estimate")
            check_covariance(b.covariance, len(self._Q), "the answer's covariance")
            self._adopt(b)
            self._accepted, self._awaited = b.step, None

    def end(self, vehicle: str) -> EndService:
        self._awaited = None
        return EndService(vehicle, self._accepted, self._requested_at)

    def _own_prior(self) -> tuple[list[float], plain.Rows]:
        size = len(self._Q)
        return self._prior[0][:size].tolist(), self._prior[1][:size, :size].tolist()

    def _advance(self, control: Vector) -> None:
        F = np.asarray(self._model.jacobian(self._x, control, self._dt))
        self._x = np.asarray(self._model.step(self._x, control, self._dt))
        self._P = ekf.symmetric(F.dot(self._P).dot(F.T) + self._Q)

    def _correct(self, onboard: Measurement) -> None:
        self._x, self._P = ekf.update(self._x, self._P, onboard, self._model.angles)

    def _adopt(self, b: MessageB) -> None:
        self._x, self._P = np.array(b.estimate), np.array(b.covariance)


class PlainEstimator(Estimator):
    """The same filter for a built-in model, which holds its estimate in lists for `smc.plain`."""

    _model: Planar
    _x: Any
    _P: Any

    def __init__(
        self, model: Planar, Q: Array, state: Array, covariance: Array, dt: float, p: float, certificate: str
    ) -> None:
        super().__init__(model, Q, state.tolist(), covariance.tolist(), float(dt), p, certificate)

    @property
    def state(self) -> Array:
        return np.array(self._x)

    @property
    def covariance(self) -> Array:
        return np.array(self._P)

    def listed_state(self) -> list[float]:
        return [*map(float, self._x)]

    def listed_spread(self) -> tuple[plain.Rows, list[float]]:
        P = plain.floats(self._P)
        return P, [math.sqrt(self._alpha * P[i][i]) if P[i][i] >= 0.0 else math.nan for i in range(4)]

    def _own_prior(self) -> tuple[list[float], plain.Rows]:
        return [*map(float, self._prior[0])], plain.floats(self._prior[1])

    def _advance(self, control: Vector) -> None:
        self._x, F = self._model.linearized(self._x, [*map(float, control)], self._dt)
        self._P = plain.predicted(self._P, F, self._Q.tolist())

    def _correct(self, onboard: Measurement) -> None:
        if readings := plain.readings(onboard):
            self._x, self._P = plain.updated(self._x, self._P, readings, self._model.angles)
        else:
            state, P = ekf.update(self.state, self.covariance, onboard, self._model.angles)
            self._x, self._P = state.tolist(), P.tolist()

    def _adopt(self, b: MessageB) -> None:
        self._x, self._P = [*map(float, b.estimate)], plain.floats(b.covariance)
