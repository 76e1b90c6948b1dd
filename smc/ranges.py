"""Offers of a distance. A sensor that measures one knows no direction, so the center linearizes for it."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from smc import ekf
from smc.checks import Array, SmcError, check_vector
from smc.messages import Measurement, MessageA, MessageC
from smc.models import HEADING, SPEED

# Gauss and Hermite's rule of four points an axis, for the mean over a standard normal in the plane.
_RULE = [(sign * math.sqrt(3 + root), (3 - root) / 12) for sign in (-1, 1) for root in (-(6**0.5), 6**0.5)]
_NODES = np.array([(x, y) for x, _ in _RULE for y, _ in _RULE])
_WEIGHTS = np.array([u * v for _, u in _RULE for _, v in _RULE])


def range_offer(
    sensor: str,
    vehicle: str,
    frame: int,
    captured: float,
    *,
    anchor: Sequence[float],
    distance: float,
    variance: float,
    cost: float,
) -> MessageC:
    """Message C for a distance from `anchor`: its x, y and, if it has one, its height above the vehicle."""
    if len(anchor) not in (2, 3):
        raise SmcError(f"an anchor is [x, y] or [x, y, z], not {list(anchor)}")
    x, y, z = (float(value) for value in (*anchor, 0.0)[:3])
    measurement = Measurement([], [[float(variance)]], [float(distance)])
    return MessageC(sensor, vehicle, frame, captured, measurement, cost, anchor=(x, y, z))


def check_range(offer: MessageC, size: int, finest: float) -> None:
    """Raise `SmcError` unless this is one distance, with a σ of at least `finest`, for a state with x, y."""
    check_vector(offer.anchor or (), 3, "the anchor")
    if size < 2:
        raise SmcError("a range needs a state that begins with x and y")
    if offer.measurement.C:
        raise SmcError("a range's C must be empty, since the center works it out")
    replace(offer.measurement, C=[[1.0]]).check(1, finest)


def linearized(offers: list[MessageC], a: MessageA, *, robust: bool) -> list[MessageC]:
    """The offers, with each range as y = C x + v about the center's estimate for this request.

    For `paper` that is the estimate after the onboard update. `robust` has yet to judge those readings, and
    heeds an offer's age, so it takes the prior, back along the heading to the time of the capture.
    """
    if all(offer.anchor is None for offer in offers):
        return offers
    state, P = np.array(a.prior, dtype=float), np.array(a.covariance, dtype=float)
    velocity = np.zeros(2)
    if robust:
        velocity = state[SPEED] * np.array([math.cos(state[HEADING]), math.sin(state[HEADING])])
    else:
        state, P = ekf.update(state, P, a.onboard, a.angles)
    return [_tangent(offer, state[:2] - velocity * (a.time - offer.captured), P) for offer in offers]


def _tangent(offer: MessageC, place: Array, P: Array) -> MessageC:
    """V gains the mean square of what the tangent misses, which matters only within a few σ of the anchor."""
    if offer.anchor is None:
        return offer
    away, height = place - offer.anchor[:2], offer.anchor[2]
    expected = math.hypot(*away, height)
    slope, errors = away / (expected or 1.0), _NODES.dot(np.linalg.cholesky(P[:2, :2]).T)
    missed = np.sqrt(((away + errors) ** 2).sum(axis=1) + height**2) - expected - errors.dot(slope)
    variance = offer.measurement.V[0][0] + _WEIGHTS.dot(missed**2)
    y = offer.measurement.y[0] - expected + slope.dot(place)
    C = [*slope.tolist(), *[0.0] * (len(P) - 2)]
    return replace(offer, measurement=Measurement([C], [[float(variance)]], [float(y)]), anchor=None)
