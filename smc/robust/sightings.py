"""Offers as measurements of the present state, however long ago they were captured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smc import ekf
from smc.checks import Array
from smc.messages import MessageA, MessageC, Motion
from smc.models import HEADING, SPEED, X, Y
from smc.noise import PROCESS_STEP, NoiseFigures
from smc.robust.belief import OWN


class Sightings(NamedTuple):
    """A stack of offers, each linearized about the state at its capture time."""

    C: Array
    """With respect to the vehicle's present state."""
    V: Array
    """The sensor's own covariance."""
    delay: Array
    """The covariance that the delay adds: process noise since the capture, and doubt about when that was."""
    residuals: Array


def carry_forward(a: MessageA, state: Array, offers: Sequence[MessageC], figures: NoiseFigures) -> Sightings:
    """Walk back along the vehicle's trail to each capture time, and compare the offer with that state."""
    C, V, y = ekf.stack([offer.measurement for offer in offers], OWN)
    cameras = [figures.camera(offer.sensor) for offer in offers]
    age, jitter, floor = np.array(
        [
            (a.time - offer.captured, camera.latency_jitter, camera.variance * offer.inflation)
            for offer, camera in zip(offers, cameras, strict=True)
        ]
    ).T
    motion = a.motion if a.motion and a.motion.trail else _straight_on(state, figures)
    trail, steps = np.array(motion.trail, dtype=float), age / motion.dt
    segment = np.minimum(steps.astype(int), len(trail) - 1).clip(0)
    last = trail[segment]
    moved = trail.cumsum(axis=0)[segment] + (steps - segment - 1)[:, None] * last

    expected = state - moved
    expected[:, :2] += [camera.bias for camera in cameras]
    residuals = ekf.innovation(C, y - (C @ (expected - state)[:, :, None])[:, :, 0], state, a.angles)

    smear = C @ (last * (jitter / motion.dt)[:, None])[:, :, None]
    drift = (C * (np.abs(steps)[:, None] * motion.process)[:, None, :]) @ C.transpose(0, 2, 1)
    if floor.any():
        rows = np.arange(V.shape[1])
        V[:, rows, rows] = np.maximum(V[:, rows, rows], floor[:, None] * (C[:, :, :2] ** 2).sum(axis=2))
    return Sightings(
        C @ _backwards(state, moved, age), V, drift + smear * smear.transpose(0, 2, 1), residuals
    )


def _backwards(state: Array, moved: Array, age: Array) -> Array:
    """The derivative of each past state with respect to the present one."""
    F = np.zeros((len(age), OWN, OWN))
    F[:] = np.eye(OWN)
    course = state[HEADING] - moved[:, HEADING] / 2
    F[:, X, HEADING], F[:, Y, HEADING] = moved[:, Y], -moved[:, X]
    F[:, X, SPEED], F[:, Y, SPEED] = -age * np.cos(course), -age * np.sin(course)
    return F


def _straight_on(state: Array, figures: NoiseFigures) -> Motion:
    """Stands in for the trail of a vehicle that sent none."""
    distance = state[SPEED] * PROCESS_STEP
    step = [distance * np.cos(state[HEADING]), distance * np.sin(state[HEADING]), 0.0, 0.0]
    return Motion(PROCESS_STEP, figures.process, [step])
