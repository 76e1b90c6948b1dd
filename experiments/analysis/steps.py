"""A run's estimates beside the truth, one row a step."""

from dataclasses import dataclass, fields
from itertools import compress
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from experiments.analysis.baseline import tuned_states
from experiments.analysis.incidents import while_driving
from experiments.analysis.phases import phases
from experiments.analysis.tracking import off_path
from experiments.storage.recorded_run import Array, Run
from testbed.geometry import wrap
from testbed.recording.record_kinds import Estimate


@dataclass(frozen=True)
class Steps:
    """Arrays with a row for each step of each target. States are x, y, heading and speed."""

    target: NDArray[np.str_]
    time: Array  # from the scenario's start
    phase: NDArray[np.str_]
    truth: Array  # NaN in a tracking gap
    off_path: Array  # the true distance from the car's path
    estimate: Array
    onboard: Array  # the onboard-only filter's estimate
    tuned: Array  # that of the paper's filter with the lab's fitted Q, or NaN
    covariance: Array
    certified: Array  # k*
    requested: Array  # k, or NaN without the service
    cost: Array
    offers: Array  # how many sensors made one
    missed: NDArray[np.bool_]
    records: NDArray[np.object_]  # each step's `Estimate`

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: NDArray[np.bool_]) -> "Steps":
        return Steps(**{column.name: getattr(self, column.name)[rows] for column in fields(self)})

    def between(self, start: float, end: float) -> "Steps":
        """The steps from `start` up to, and not including, `end`."""
        return self[(self.time >= start) & (self.time < end)]

    def naming(self, sensor: str, among: Literal["offered", "payments", "rejected"]) -> NDArray[np.bool_]:
        """Whether a sensor made an offer, was paid, or was rejected."""
        return np.array([sensor in getattr(estimate, among) for estimate in self.records], dtype=bool)

    @property
    def in_service(self) -> NDArray[np.bool_]:
        """Whether the service was requested."""
        return ~np.isnan(self.requested[:, 0])

    @property
    def error(self) -> Array:
        """The estimate less the truth."""
        return _difference(self.estimate, self.truth)

    @property
    def onboard_error(self) -> Array:
        """The onboard-only estimate less the truth."""
        return _difference(self.onboard, self.truth)

    @property
    def tuned_error(self) -> Array:
        """The tuned onboard-only estimate less the truth."""
        return _difference(self.tuned, self.truth)

    @property
    def nees(self) -> Array:
        """eᵀP⁻¹e, which averages 4 for a consistent filter."""
        return self.nees_of(4)

    def nees_of(self, size: int) -> Array:
        """The same for the first `size` states."""
        error = self.error[:, :size]
        weighted = np.linalg.solve(self.covariance[:, :size, :size], np.nan_to_num(error)[:, :, None])[
            :, :, 0
        ]
        return np.asarray((error * weighted).sum(axis=1))


def _difference(estimate: Array, truth: Array) -> Array:
    error = estimate - truth
    error[:, 2] = wrap(error[:, 2])
    return error


def counted(run: Run, target: str | None = None) -> list[Estimate]:
    """One target's estimates, or all, less those made during a hold or after a stop."""
    estimates = run.messages(Estimate, target)
    return list(compress(estimates, while_driving(run, [estimate.time for estimate in estimates])))


def steps_of(run: Run) -> Steps:
    """Every step that counts, after the scenario's `settle` time, target by target."""
    rows = [
        (name, estimate)
        for name in run.plan.targets
        for estimate in counted(run, name)
        if estimate.time - run.start >= run.plan.settle - 1e-6
    ]
    estimates = [estimate for _, estimate in rows]
    target, stamps = np.array([name for name, _ in rows], dtype=str), np.array([e.time for e in estimates])
    truth, distances = np.empty((len(rows), 4)), np.empty(len(rows))
    for name in run.plan.targets:
        truth[target == name] = run.truth(name, stamps[target == name])
        distances[target == name] = off_path(run.plan.cars[name], truth[target == name])
    time, phase = np.round(stamps - run.start, 6), np.empty(len(rows), dtype=object)
    for name in run.plan.targets:
        names, starts, _ = zip(*phases(run, name), strict=True)
        phase[target == name] = np.array(names)[np.searchsorted(starts, time[target == name], "right") - 1]
    records = np.empty(len(rows), dtype=object)
    records[:] = estimates
    tuned = {name: tuned_states(run, name) for name in run.plan.targets}
    return Steps(
        target=target,
        time=time,
        phase=phase.astype(str),
        truth=truth,
        off_path=distances,
        estimate=np.reshape([e.state for e in estimates], (-1, 4)),
        onboard=np.reshape([e.onboard for e in estimates], (-1, 4)),
        tuned=np.reshape([tuned[name].get(e.step, [np.nan] * 4) for name, e in rows], (-1, 4)),
        covariance=np.reshape([e.covariance for e in estimates], (-1, 4, 4)),
        certified=np.reshape([e.certified for e in estimates], (-1, 4)),
        requested=np.reshape([e.requested or [np.nan] * 4 for e in estimates], (-1, 4)),
        cost=np.array([sum(e.payments.values()) for e in estimates], dtype=float),
        offers=np.array([len(e.offered) for e in estimates], dtype=float),
        missed=np.array([e.missed for e in estimates], dtype=bool),
        records=records,
    )
