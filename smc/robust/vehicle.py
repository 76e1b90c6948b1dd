"""The `robust` estimator on the vehicle: it carries the error states and watches the onboard sensors."""

import itertools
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
from smc.robust.belief import ONBOARD, OWN, POSITION, Belief, check_errors
from smc.vehicle import Estimator

TRAIL = 0.3
"""Seconds of motion sent with each request, beyond the latency of the slowest calibrated camera."""
OUTLIER = 4.0
"""An onboard reading this many σ from its prediction is ignored."""
FAST, SLOW = 0.2, 0.03
"""The weight of a new normalized innovation in each of two running means."""
ALARM = 5.0
"""A running mean this many of its σ from zero shows a fault."""
ANCHORED = 3.0
"""For this many seconds after an external sensor was bought, the track outweighs the onboard fix."""
FORGOTTEN = 3.0
"""After this many of its time constants unused, an external sensor's error leaves the state."""

_AXIS = {tuple(row): axis for axis, row in enumerate(np.eye(OWN).tolist())}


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
        self._sources: list[ErrorSource] = []
        self._prior_sources = self._sources
        self._ignored: tuple[int, ...] = ()
        self._trends = {weight: [0.0] * OWN for weight in (FAST, SLOW)}
        self._last_fix: list[float] = []
        self._moved_since_fix = 0.0

    def request(
        self, vehicle: str, step: int, time: float, level: Level, ceiling: float | None = None
    ) -> MessageA:
        return replace(
            super().request(vehicle, step, time, level, ceiling),
            ignored=self._ignored,
            errors=Belief(*self._prior, self._prior_sources).pack(),
            motion=Motion(self._dt, self._Q.diagonal().tolist(), list(self._trail)),
        )

    def _advance(self, control: Vector) -> None:
        belief = Belief(self._x, self._P, self._sources)
        belief = belief.keeping([self._still_matters(*entry) for entry in belief.places()])
        before, angles = self._x[:OWN], self._model.angles
        after = self._integrate(before, control)
        self._hold(belief.advanced(after, self._model.jacobian(before, control, self._dt), self._Q, self._dt))
        self._trail.appendleft([round(change, 6) for change in ekf.wrapped(after - before, angles).tolist()])
        self._moved_since_fix += math.hypot(*self._trail[0][:2])
        self._prior_sources, self._ignored = self._sources, ()

    def _integrate(self, state: Array, control: Vector) -> Array:
        """The model's step, extrapolated from two half steps, since Euler's errs outwards in every bend."""
        step, dt, angles = self._model.step, self._dt, self._model.angles
        halves = np.asarray(step(step(state, control, dt / 2), control, dt / 2))
        return ekf.wrapped(halves + ekf.wrapped(halves - step(state, control, dt), angles), angles)

    def _still_matters(self, source: ErrorSource, place: slice) -> bool:
        if not source.axes:
            return source.idle < FORGOTTEN * source.correlation_time
        size = self._x[place].dot(self._x[place]) + self._P[place, place].trace()
        return bool(size > 0.1 * self._P[source.axes[0], source.axes[0]])

    def _correct(self, onboard: Measurement) -> None:
        self._prior_sources, self._ignored = self._sources, ()
        if not onboard.y:
            return
        belief = Belief(self._x, self._P, self._sources)
        C, V, residual = belief.onboard_rows(onboard, self._model.angles)
        scores = (residual / np.sqrt((C.dot(belief.P) * C).sum(axis=1) + V.diagonal())).tolist()
        rows = {_AXIS[key]: row for row, key in enumerate(map(tuple, onboard.C)) if key in _AXIS}
        ignored, doubted = self._frozen(onboard, rows), belief
        for axes in ONBOARD:
            read = {axis: rows[axis] for axis in axes if axis in rows and rows[axis] not in ignored}
            alarm = self._alarm({axis: scores[row] for axis, row in read.items()})
            if alarm and axes == POSITION:
                doubted = _doubt_dead_reckoning(doubted, {axis: V[row, row] for axis, row in rows.items()})
            if alarm == FAST or (alarm and axes != POSITION):
                gap = sum(residual[row] ** 2 + V[row, row] for row in read.values())
                doubted = _doubt_reading(doubted, axes, gap)
            elif any(abs(scores[row]) > OUTLIER for row in read.values()):
                ignored += read.values()
        if doubted is not belief:
            C, V, residual = doubted.onboard_rows(onboard, self._model.angles)
            self._prior, self._prior_sources = (doubted.x, doubted.P), list(doubted.sources)
        self._ignored = tuple(ignored)
        self._hold(doubted.corrected(C, V, residual, ignored))
        if self._x is not self._prior[0]:
            ekf.wrapped(self._x, self._model.angles)

    def _frozen(self, onboard: Measurement, rows: dict[int, int]) -> list[int]:
        """The rows of a position fix that repeats to the last digit although the vehicle has moved."""
        fix = [rows[axis] for axis in POSITION if axis in rows]
        if not fix:
            return []
        reading = [onboard.y[row] for row in fix]
        if reading != self._last_fix:
            self._last_fix, self._moved_since_fix = reading, 0.0
        return fix if self._moved_since_fix**2 > 0.1 * onboard.V[fix[0]][fix[0]] else []

    def _alarm(self, scores: dict[int, float]) -> float | None:
        """The running mean, if any, by which a sensor keeps erring to one side. One outlier is not enough."""
        alarms = []
        for (weight, trend), (axis, score) in itertools.product(self._trends.items(), scores.items()):
            trend[axis] += weight * (max(-OUTLIER, min(score, OUTLIER)) - trend[axis])
            if trend[axis] ** 2 > ALARM**2 * weight / (2 - weight):
                alarms.append(weight)
        if not alarms:
            return None
        for trend, axis in itertools.product(self._trends.values(), scores):
            trend[axis] = 0.0
        return max(alarms)

    def _adopt(self, b: MessageB) -> None:
        if b.errors:
            check_errors(b.errors)
        self._hold(Belief.unpack(b.estimate, b.covariance, b.errors))

    def _hold(self, belief: Belief) -> None:
        self._x, self._P, self._sources = belief.x, belief.P, list(belief.sources)


def _doubt_reading(belief: Belief, axes: tuple[int, ...], squared_gap: float) -> Belief:
    """Side with the likelier of track and sensor, but widen the box until it covers the other too.

    The wider box makes the center buy external measurements, and those settle which of the two was right.
    """
    anchored = any(not source.axes and source.idle < ANCHORED for source in belief.sources)
    likely, unlikely = 10 * squared_gap, squared_gap / 4
    if anchored and axes == POSITION:
        return belief.doubting(axes, track=unlikely, sensor=likely)
    return belief.doubting(axes, track=likely, sensor=unlikely)


def _doubt_dead_reckoning(belief: Belief, variances: dict[int, float]) -> Belief:
    """A track that leaves the fix may have been led off by the heading or the speed, so allow each a bias."""
    for axis in (HEADING, SPEED):
        if axis in variances:
            belief = belief.doubting((axis,), track=variances[axis], sensor=variances[axis])
    return belief
