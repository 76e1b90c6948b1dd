"""The center's arithmetic for one request under the `paper` estimator."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smc import ekf, knapsack, plain
from smc.checks import Array
from smc.messages import MessageA, MessageB, MessageC
from smc.selection import Choice

FEW = 4
"""Up to this many offers, trying their sets in turn takes less than setting up the knapsack."""


class Fused(NamedTuple):
    """The estimate after buying some offers, and the choice that led to it."""

    estimate: Array
    choice: Choice
    box: Array
    """What was asked for."""


Buy = Callable[[Sequence[MessageC], Array, Array, Array, Array, Array], Fused]
"""Choose among offers, given the state, P, and each offer's C, V and innovation, and fuse the chosen ones."""
Fuse = Callable[[MessageA, Sequence[MessageC], Buy], MessageB]


def answer(a: MessageA, offers: Sequence[MessageC], fused: Fused) -> MessageB:
    """Message B, holding the vehicle's own states."""
    size, choice = len(a.prior), fused.choice
    return MessageB(
        vehicle=a.vehicle,
        step=a.step,
        estimate=ekf.wrapped(fused.estimate[:size], a.angles).tolist(),
        covariance=choice.covariance[:size, :size].tolist(),
        cost=choice.cost,
        bounds=choice.bounds.tolist(),
        selected=choice.selected,
        payments={offer.sensor: offer.cost for offer in offers if offer.sensor in choice.selected},
        verdict=choice.verdict,
        offered=[offer.sensor for offer in offers],
        rejected=[],
        capped=choice.capped,
        optimal=choice.optimal,
    )


def fuse_as_current(a: MessageA, offers: Sequence[MessageC], buy: Buy) -> MessageB:
    """Algorithm 2: every offer counts as current, independent and true."""
    state, P = ekf.update(
        np.array(a.prior, dtype=float), np.array(a.covariance, dtype=float), a.onboard, a.angles
    )
    C, V, y = ekf.stack([offer.measurement for offer in offers], len(state))
    return answer(a, offers, buy(offers, state, P, C, V, ekf.innovation(C, y, state, a.angles)))


def fuse_few(a: MessageA, offers: Sequence[MessageC], box: list[float], alpha: float) -> MessageB | None:
    """What `fuse_as_current` answers with the `certified` selector, without NumPy, or None if that is needed.

    It covers a lab's usual step: a few sensors that read states directly, and a box that can be afforded.
    """
    if len(offers) > FEW or not (onboard := plain.readings(a.onboard)):
        return None
    readings = [found for offer in offers if (found := plain.readings(offer.measurement))]
    if len(readings) < len(offers):
        return None
    alone = plain.updated([*map(float, a.prior)], plain.floats(a.covariance), onboard, a.angles)
    for indices in knapsack.by_price(*[float(offer.cost) for offer in offers]):
        state, P = plain.updated(*alone, [row for index in indices for row in readings[index]], a.angles)
        if min(variances := (P[0][0], P[1][1], P[2][2], P[3][3])) <= 0:
            return None
        bounds = [math.sqrt(alpha * variance) for variance in variances]
        if all(map(operator.le, bounds, box)):
            break
    else:
        return None
    payments = {offers[index].sensor: offers[index].cost for index in indices}
    cost = math.fsum(payments.values())
    if a.ceiling is not None and cost > a.ceiling:
        return None
    return MessageB(
        vehicle=a.vehicle,
        step=a.step,
        estimate=state,
        covariance=P,
        cost=cost,
        bounds=bounds,
        selected=list(payments),
        payments=payments,
        verdict="met",
        offered=[offer.sensor for offer in offers],
        rejected=[],
        capped=False,
        optimal=True,
    )
