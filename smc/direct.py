"""A lab's usual request under `paper` and `certified`, in which every sensor reads states directly.

The answers are those of `smc.fusion.fuse_as_current`, but for rounding, in a fraction of its time.
"""

import math
import operator
from collections.abc import Sequence

import numpy as np

from smc import knapsack, plain
from smc.fusion import Fused, answer
from smc.messages import MessageA, MessageB
from smc.offers import DirectOffer, Offer
from smc.problem import Problem
from smc.selection import choose
from smc.selectors import certified

FEW = 4
"""Up to this many offers, trying their sets in turn takes less than setting up the knapsack."""


def fuse_direct(
    a: MessageA, onboard: list[plain.Reading], live: Sequence[Offer], box: list[float], alpha: float
) -> MessageB | None:
    """The answer, or None unless all of the offers read states directly."""
    offers = [offer for offer in live if type(offer) is DirectOffer]
    if len(offers) < len(live):
        return None
    alone = plain.updated([*map(float, a.prior)], plain.floats(a.covariance), onboard, a.angles)
    if len(offers) <= FEW and (b := _in_turn(a, alone, offers, box, alpha)):
        return b
    variances = np.frombuffer(b"".join([offer.numbers for offer in offers])).reshape(-1, 8)[:, :4]
    gains = np.zeros((len(offers), 16))
    np.reciprocal(variances, out=gains[:, ::5])
    names, costs = [offer.sensor for offer in offers], np.array([offer.cost for offer in offers], float)
    problem = Problem(names, costs, gains.reshape(-1, 4, 4), np.array(alone[1]), np.array(box), alpha)
    chosen, choice = choose(problem, certified, a.ceiling)
    bought = [reading for index in chosen.nonzero()[0].tolist() for reading in offers[index].readings()]
    return answer(a, offers, Fused(np.array(plain.updated(*alone, bought, a.angles)[0]), choice, problem.box))


def _in_turn(
    a: MessageA,
    alone: tuple[list[float], plain.Rows],
    offers: Sequence[DirectOffer],
    box: list[float],
    alpha: float,
) -> MessageB | None:
    """Buy the cheapest set that meets the box, without NumPy. None if no such set can be afforded."""
    readings = [offer.readings() for offer in offers]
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
