"""The extended Kalman filter's update, on plain arrays."""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np

from smc.checks import Array
from smc.messages import Measurement
from smc.models import wrap


def symmetric(P: Array) -> Array:
    return (P + P.T.copy()) * 0.5  # NumPy adds arrays of one layout in half the time


def wrapped(state: Array, angles: Sequence[int]) -> Array:
    """Wrap the angles of `state` in place, and return it."""
    for index in angles:
        state[index] = wrap(state.item(index))
    return state


def innovation(C: Array, y: Array, state: Array, angles: Sequence[int]) -> Array:
    """y − C x of one measurement or of a stack of them, wrapped in the rows that read an angle alone."""
    residual: Array = y - C @ state
    values = residual.ravel().tolist()
    if not values or max(map(abs, values)) <= math.pi:
        return residual
    for index, row in enumerate(C.reshape(len(values), -1).tolist()):
        for angle in angles:
            if abs(row[angle]) == 1 and row.count(0.0) == len(row) - 1:
                values[index] = (values[index] + math.pi) % math.tau - math.pi
                break
    return np.array(values).reshape(residual.shape)


def correct(state: Array, P: Array, C: Array, V: Array, residual: Array) -> tuple[Array, Array]:
    """(4) and (5), the latter in Joseph's form, which keeps P positive whatever the rounding."""
    CP = C.dot(P)
    K = np.linalg.solve(CP.dot(C.T) + V, CP).T
    kept = P - K.dot(CP)
    return state + K.dot(residual), symmetric(kept + (K.dot(V) - kept.dot(C.T)).dot(K.T))


def update(state: Array, P: Array, measurement: Measurement, angles: Sequence[int]) -> tuple[Array, Array]:
    """The estimate and its covariance after `measurement`."""
    if not measurement.y:
        return state, P
    C = np.array(measurement.C, dtype=float)
    residual = innovation(C, np.array(measurement.y), state, angles)
    state, P = correct(state, P, C, np.array(measurement.V), residual)
    return wrapped(state, angles), P


def stack(measurements: Sequence[Measurement], size: int) -> tuple[Array, Array, Array]:
    """Every C, V and y as one array each. Short measurements are padded with rows that say nothing."""
    count, lengths = len(measurements), {len(each.y) for each in measurements}
    rows = max(lengths, default=1)
    if len(lengths) == 1:  # NumPy reads one flat run of numbers in half the time of nested lists
        flat = chain.from_iterable
        return (
            np.fromiter(flat(flat([each.C for each in measurements])), float).reshape(count, rows, size),
            np.fromiter(flat(flat([each.V for each in measurements])), float).reshape(count, rows, rows),
            np.fromiter(flat([each.y for each in measurements]), float).reshape(count, rows),
        )
    C, V, y = np.zeros((count, rows, size)), np.tile(np.eye(rows), (count, 1, 1)), np.zeros((count, rows))
    for j, each in enumerate(measurements):
        own = len(each.y)
        C[j, :own], V[j, :own, :own], y[j, :own] = each.C, each.V, each.y
    return C, V, y
