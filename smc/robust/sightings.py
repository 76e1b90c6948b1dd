"""Offers as measurements of the present state, however long ago they were captured."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from smc import ekf
from smc.checks import Array
from smc.messages import MessageA, MessageC, Motion
from smc.models import HEADING, SPEED, X, Y
from smc.noise import PROCESS_STEP, NoiseFigures
from smc.robust.belief import OWN
from smc.robust.readings import square_root

MOST_DELAYS = 3
"""Offers are charged the motion noise of this many different ages at most, each rounded up to the next."""
MOST_RECENT = 0.9
"""No more than this share of the present error is taken to have arisen since an offer's capture."""
_STILL = np.eye(OWN)


class Sightings(NamedTuple):
    """Offers, padded to one size: y = C x + lasting · error − reads · motion noise + white noise."""

    C: Array
    y: Array
    lasting: Array
    """How an error that persists, in σ, enters each offer."""
    V: Array
    """The rest of the sensor's covariance, and the doubt about the capture time."""
    reads: Array
    """C with respect to the state at the capture."""
    steps: Array
    """How many steps ago that was."""

    def taking(self, offers: Sequence[int]) -> "Sightings":
        return self if len(offers) == len(self.y) else Sightings(*(part[offers] for part in self))

    def noise(self, process: Array) -> Array:
        """Each offer's whole covariance, as if it were the only one."""
        late = (self.reads * (self.steps[:, None] * process)[:, None]) @ self.reads.transpose(0, 2, 1)
        noise: Array = self.V + self.lasting @ self.lasting + late
        return noise

    def distances(self, x: Array, P: Array, process: Array) -> Array:
        """Each offer's squared Mahalanobis distance from an estimate of the vehicle's own states."""
        residuals, S = self.y - self.C.dot(x), self.C @ P @ self.C.transpose(0, 2, 1) + self.noise(process)
        distances: Array = (residuals * np.linalg.solve(S, residuals[:, :, None])[:, :, 0]).sum(axis=1)
        return distances


def motion_of(a: MessageA, figures: NoiseFigures) -> Motion:
    """The request's own, or for a vehicle that sent no trail, a drive straight on."""
    if a.motion and a.motion.trail:
        return a.motion
    dt, process = (a.motion.dt, a.motion.process) if a.motion else (PROCESS_STEP, figures.robust_process)
    heading, distance = a.prior[HEADING], a.prior[SPEED] * dt
    return Motion(dt, process, [[distance * np.cos(heading), distance * np.sin(heading), 0.0, 0.0]])


def walk_back(motion: Motion, state: Array, steps: Array) -> tuple[Array, Array, Array]:
    """For each number of steps ago: the change since, the change in that step, and ∂(past)/∂(present)."""
    trail = np.array(motion.trail, dtype=float)
    segment = np.maximum(np.minimum(steps.astype(int), len(trail) - 1), 0)
    last = trail[segment]
    moved = trail.cumsum(axis=0)[segment] + (steps - segment - 1)[:, None] * last
    F = np.zeros((len(steps), OWN, OWN))
    F[:] = _STILL
    course, age = state[HEADING] - moved[:, HEADING] / 2, steps * motion.dt
    F[:, X, HEADING], F[:, Y, HEADING] = moved[:, Y], -moved[:, X]
    F[:, X, SPEED], F[:, Y, SPEED] = -age * np.cos(course), -age * np.sin(course)
    F[:, HEADING, SPEED] = -steps * motion.bend
    return moved, last, F


def carry_forward(
    a: MessageA, motion: Motion, offers: Sequence[MessageC], figures: NoiseFigures
) -> Sightings:
    """Compare each offer with the state at its capture time, on the trail up to the request's prior."""
    state, (reads, V, y) = np.array(a.prior, dtype=float), ekf.stack([o.measurement for o in offers], OWN)
    cameras = [figures.camera(offer.sensor) for offer in offers]
    age, jitter, floor, share = np.array(
        [
            (
                a.time - offer.captured,
                camera.latency_jitter,
                camera.variance * offer.inflation,
                camera.lasting,
            )
            for offer, camera in zip(offers, cameras, strict=True)
        ]
    ).T
    moved, last, F = walk_back(motion, state, age / motion.dt)
    moved[:, :2] -= [camera.bias for camera in cameras]
    residuals = ekf.innovation(reads, y + (reads @ moved[:, :, None])[:, :, 0], state, a.angles)
    if floor.any():
        values, vectors = np.linalg.eigh(
            floor[:, None, None] * reads[:, :, :2] @ reads.transpose(0, 2, 1)[:, :2] - V
        )
        V = V + (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.transpose(0, 2, 1)
    C, share, smear = (
        reads @ F,
        share[:, None, None],
        reads @ (last * (jitter / motion.dt)[:, None])[:, :, None],
    )
    lasting = np.sqrt(share) * square_root(V) if share.any() else np.zeros_like(V)
    white = V * (1 - share) + smear * smear.transpose(0, 2, 1)
    return Sightings(C, residuals + C.dot(state), lasting, white, reads, np.maximum(age, 0.0) / motion.dt)


def as_white(sightings: Sightings, index: int, frames: float) -> Array:
    """A V for an offer whose lasting error has no state: white noise that would average out as slowly.

    `frames` is the number of steps in that error's time constant.
    """
    V: Array = sightings.V[index] + (1 + 2 * frames) * sightings.lasting[index].dot(sightings.lasting[index])
    return V


def shared_noise(sightings: Sightings, P: Array, process: Array) -> tuple[Array, Array, Array]:
    """The motion noise since the captures, which all offers share and the present error contains.

    Returns what it adds to each C, and further states for the rest of it: their C and their covariance.
    Together they stand for a clone of the past state.
    """
    count, rows, _ = sightings.C.shape
    seen = [any(column) for column in sightings.reads.reshape(-1, OWN).T.tolist()]
    seen[X] = seen[Y] = seen[X] or seen[Y]
    read = [axis for axis in range(OWN) if seen[axis] and process[axis] > 0]
    ages = sorted({age for age in sightings.steps.tolist() if age > 1e-3})
    if not (ages and read):
        return np.zeros_like(sightings.C), np.zeros((count, rows, 0)), np.zeros((0, 0))
    if len(ages) > MOST_DELAYS:
        ages = [ages[math.ceil(part * len(ages) / MOST_DELAYS) - 1] for part in range(1, MOST_DELAYS + 1)]
    Q, reads = process.take(read), sightings.reads.take(read, axis=2)
    regression, root = Q[:, None] * np.linalg.inv(P).take(read, axis=0), np.sqrt(Q)
    explained = regression.take(read, axis=1) * Q
    most = MOST_RECENT / float(np.linalg.eigvalsh(explained / (root[:, None] * root))[-1])
    spans = list(pairwise([0.0, *ages]))
    recent = np.array([min(end, most) - min(start, most) for start, end in spans])
    since = (sightings.steps[:, None] > [max(start, 1e-3) for start, _ in spans]).astype(float)
    size = len(spans) * len(read)
    rest = ((recent[:, None] * -recent)[:, None, :, None] * explained[:, None]).reshape(size, size)
    rest.flat[:: size + 1] += [(end - start + 1e-6) * each for start, end in spans for each in Q.tolist()]
    further = (since[:, None, :, None] * reads[:, :, None]).reshape(count, rows, -1)
    return -since.dot(recent)[:, None, None] * (reads @ regression), further, rest
