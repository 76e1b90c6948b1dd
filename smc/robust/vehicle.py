"""The `robust` estimator on the vehicle: a bank of filters over the faults of its onboard sensors."""

import math
from collections import deque

import numpy as np
from msgspec.structs import replace

from smc import ekf
from smc.checks import Array
from smc.levels import Level
from smc.messages import ErrorSource, Measurement, MessageA, MessageB, Motion
from smc.models import HEADING, SPEED, Model, Vector
from smc.noise import NoiseFigures
from smc.robust.bank import Bank, Step
from smc.robust.belief import FIX, ONBOARD, OWN, Belief, check_errors
from smc.robust.persistence import Scatter, persistence_of
from smc.robust.readings import UNHEARD, Readings, onboard_shifts, time_constants
from smc.vehicle import Estimator

TRAIL = 0.3
"""Seconds of motion sent with each request, beyond the latency of the slowest calibrated camera."""
FORGOTTEN = 3.0
"""After this many of its time constants unused, an external sensor's error leaves the state."""


class RobustEstimator(Estimator):
    """An EKF that can doubt its onboard sensors, and remembers what each camera has already told it."""

    def __init__(
        self,
        model: Model,
        Q: Array,
        state: Array,
        covariance: Array,
        dt: float,
        p: float,
        certificate: str,
        figures: NoiseFigures,
    ) -> None:
        super().__init__(model, Q, state, covariance, dt, p, certificate)
        latency = max((camera.latency for camera in figures.cameras.values()), default=0.0)
        self._trail: deque[list[float]] = deque(maxlen=math.ceil((TRAIL + latency) / dt))
        self._bend = 0.0
        self._figures, self._variances = figures, UNHEARD
        self._sources: list[ErrorSource] = []
        self._bank = self._prior_bank = Bank.of(Belief.of_vehicle(state, covariance))
        self._scatter = self._prior_scatter = Scatter()
        self._persistence = persistence_of(self._scatter, figures, UNHEARD)
        self._ignored: tuple[int, ...] = ()
        self._fix: list[float] = []
        self._last_fix: list[float] = []
        self._moved_since_fix = 0j

    def update(self, onboard: Measurement) -> None:
        """The step's readings so far are applied together, so it does not matter how they are split."""
        onboard.check(OWN)
        self._onboard = _joined(self._onboard, onboard)
        self._ignored = self._frozen(self._onboard)
        readings = Readings.of(self._onboard, self._ignored, self._prior_bank.x[0, :OWN], self._model.angles)
        self._variances = readings.variances(self._variances)
        self._scatter = self._prior_scatter.fixed(readings, self._variances[FIX])
        self._persistence = persistence_of(self._scatter, self._figures, self._variances)
        self._hold(self._prior_bank.corrected(readings.rows(self._persistence, self._bank.x.shape[1])))

    def request(
        self, vehicle: str, step: int, time: float, level: Level, ceiling: float | None = None
    ) -> MessageA:
        prior = self._prior_bank.belief(self._bank.x.shape[1] - ONBOARD)._replace(sources=self._sources)
        self._prior = ekf.wrapped(prior.x, self._model.angles), prior.P
        return replace(
            super().request(vehicle, step, time, level, ceiling),
            ignored=self._ignored,
            errors=prior.pack(self._persistence),
            motion=Motion(self._dt, self._Q.diagonal().tolist(), list(self._trail), self._bend),
        )

    def _advance(self, control: Vector) -> None:
        before, dt = self._x, self._dt
        after = finer_step(self._model, before, control, dt)
        F = np.asarray(self._model.jacobian(before, control, dt))
        self._forget()
        times = [source.correlation_time for source in self._sources for _ in range(source.size)]
        shifts = np.concatenate([onboard_shifts(self._variances), np.zeros(len(times))])
        step = Step(dt, before, after, F, self._Q, time_constants(self._persistence, times), shifts)
        self._prior_bank = self._bank.regrouped().predicted(step)
        self._hold(self._prior_bank)

        move = ekf.wrapped(after - before, self._model.angles).tolist()
        self._trail.appendleft(move)
        self._bend, self._ignored = float(F[HEADING, SPEED]), ()
        self._sources = [replace(source, idle=source.idle + dt) for source in self._sources]
        if self._fix != self._last_fix:
            self._last_fix, self._moved_since_fix = self._fix, 0j
        self._moved_since_fix += complex(*move[:2])
        noise = float(self._Q[0, 0] + self._Q[1, 1]) / 2
        self._scatter = self._prior_scatter = self._scatter.moved(complex(*move[:2]), noise, dt)

    def _forget(self) -> None:
        flags = [source.idle < FORGOTTEN * source.correlation_time for source in self._sources]
        if not all(flags):
            kept = np.repeat([True, *flags], [ONBOARD, *(source.size for source in self._sources)])
            self._bank = self._bank.keeping(np.flatnonzero(kept).tolist(), self._bank.roles[: kept.sum()])
            self._sources = [source for source, flag in zip(self._sources, flags, strict=True) if flag]

    def _frozen(self, onboard: Measurement) -> tuple[int, ...]:
        """The rows of a fix that repeats to the last digit although the vehicle has moved by its σ."""
        rows = tuple(row for row, reads in enumerate(onboard.C) if any(reads[:2]))
        self._fix = [onboard.y[row] for row in rows] or self._fix
        variance = sum(onboard.V[row][row] for row in rows)
        moved = len(rows) * abs(self._moved_since_fix) ** 2 > variance
        return rows if moved and self._fix == self._last_fix else ()

    def _adopt(self, b: MessageB) -> None:
        if b.errors:
            check_errors(b.errors)
        belief = Belief.unpack(b.estimate, b.covariance, b.errors)
        self._bank = self._prior_bank = Bank.of(belief)
        self._x, self._P, self._sources = belief.x[:OWN], belief.P[:OWN, :OWN], list(belief.sources)
        self._prior_scatter, self._onboard = self._scatter, Measurement([], [], [])

    def _hold(self, bank: Bank) -> None:
        self._bank = bank
        self._x, self._P = bank.vehicle()

    @property
    def state(self) -> Array:
        return ekf.wrapped(self._x.copy(), self._model.angles)


def finer_step(model: Model, state: Vector, control: Vector, dt: float) -> Array:
    """The model's step, extrapolated from two half steps, since Euler's errs outwards in every bend."""
    step, angles = model.step, model.angles
    halves = np.asarray(step(step(state, control, dt / 2), control, dt / 2))
    return ekf.wrapped(halves + ekf.wrapped(halves - step(state, control, dt), angles), angles)


def _joined(first: Measurement, second: Measurement) -> Measurement:
    if not first.y:
        return second
    V = [[*row, *[0.0] * len(second.y)] for row in first.V] + [
        [*[0.0] * len(first.y), *row] for row in second.V
    ]
    return Measurement([*first.C, *second.C], V, [*first.y, *second.y])
