"""A lab's usual request under `paper` and `certified`, in which every sensor reads states directly.

The answers are those of `smc.fusion.fuse_as_current`, but for rounding, in a fraction of its time.
"""

import math
import operator
from collections.abc import Sequence

import numpy as np

from smc import knapsack, plain
from smc.diagonal_gains import cheapest_cover
from smc.messages import MessageA, MessageB
from smc.offers import DirectOffer, Offer

FEW = 4
"""Up to this many offers, trying their sets in turn takes less than setting up the knapsack."""


def fuse_direct(
    a: MessageA, onboard: list[plain.Reading], live: Sequence[Offer], box: list[float], alpha: float
) -> MessageB | None:
    """The answer, or None unless all of the offers read states directly and the box can be afforded."""
    offers = [offer for offer in live if type(offer) is DirectOffer]
    if len(offers) < len(live):
        return None
    alone = plain.updated([*map(float, a.prior)], plain.floats(a.covariance), onboard, a.angles)
    sets, optimal = _worth_trying(alone[1], offers, box, alpha)
    for indices in sets:
        bought = [reading for index in indices for reading in offers[index].readings()]
        state, P = plain.updated(*alone, bought, a.angles)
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
        optimal=optimal,
    )


def _worth_trying(
    P: plain.Rows, offers: Sequence[DirectOffer], box: list[float], alpha: float
) -> tuple[list[list[int]], bool]:
    """Sets of offers, and whether the first of them that meets the box is proven to be the cheapest."""
    costs = [float(offer.cost) for offer in offers]
    if len(offers) <= FEW:
        return knapsack.by_price(*costs), True
    variances = np.frombuffer(b"".join([offer.numbers for offer in offers])).reshape(-1, 8)[:, :4]
    cover = cheapest_cover(P, np.array(costs), 1 / variances, box, alpha)
    return ([cover.indices], cover.optimal) if cover else ([], False)
