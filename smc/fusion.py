"""The center's arithmetic for one request under the `paper` estimator."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smc import ekf
from smc.checks import Array
from smc.messages import MessageA, MessageB, MessageC
from smc.selection import Choice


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
    size, choice, selected = len(a.prior), fused.choice, set(fused.choice.selected)
    return MessageB(
        vehicle=a.vehicle,
        step=a.step,
        estimate=ekf.wrapped(fused.estimate[:size], a.angles).tolist(),
        covariance=choice.covariance[:size, :size].tolist(),
        cost=choice.cost,
        bounds=choice.bounds.tolist(),
        selected=choice.selected,
        payments={offer.sensor: offer.cost for offer in offers if offer.sensor in selected},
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
