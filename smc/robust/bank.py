"""A Kalman filter for each hypothesis, all stepped at once: interacting multiple models.

The method is Blom and Bar-Shalom's (1988), over a set of hypotheses that follows the likeliest one. But a
filter is not mixed with those that turn into it until after the readings: the wide covariance of a change
that has only just happened would drown the evidence for one that happened earlier.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smc.checks import Array
from smc.robust import faults
from smc.robust.belief import CERTAIN, FOLLOWED, OFFSETS, ONBOARD, OWN, Belief, placed
from smc.robust.hypotheses import ONBOARD_ROLES, PLAIN, TRACK, Chain, Hypothesis, Role, around, chain
from smc.robust.readings import Rows

RIVALS = 3
"""How many hypotheses are kept that differ from the likeliest in more than one party."""
_NEVER = 1e-200
_ROUNDING = 1 + 1e-12
"""Keeps P positive after a reading that is far finer than the estimate."""


class Step(NamedTuple):
    """How the states change between two readings."""

    seconds: float
    before: Array
    after: Array
    """Where the motion takes a vehicle that was at `before`."""
    F: Array
    Q: Array
    times: Array
    """Each state's time constant, infinite for all but the lasting errors."""
    shifts: Array
    """Each state's squared shift."""


class Bank(NamedTuple):
    """The hypotheses, with a weight, an estimate and a covariance each. Headings are not wrapped.

    Between `predicted` and `corrected` each has two: all that held before, and then all that are new.
    """

    hypotheses: tuple[Hypothesis, ...]
    weights: Array
    x: Array
    P: Array
    roles: tuple[Role, ...]

    @classmethod
    def of(cls, belief: Belief) -> "Bank":
        x, P = belief.in_full()
        roles = ONBOARD_ROLES + (PLAIN,) * (len(x) - ONBOARD)
        return cls(((*belief.conditions, faults.SOUND),), np.ones(1), x[None], P[None], roles)

    @property
    def leader(self) -> Hypothesis:
        return self.hypotheses[self.weights.argmax() % len(self.hypotheses)]

    def doubts(self) -> Array:
        """For each party, the probability that it is not sound."""
        doubts: Array = self.weights.dot(chain(self.hypotheses, self.roles).conditions != faults.SOUND)
        return doubts

    def belief(self, further: int = 0) -> Belief:
        """The mixture as one Gaussian, in the leader's onboard states and some further ones."""
        conditions = self.leader[:TRACK]
        (x, P), place = self._merged(ONBOARD + further), placed(conditions, further)
        P = place.T.dot(P).dot(place)
        P.flat[OWN * (len(P) + 1) :: len(P) + 1] += CERTAIN
        return Belief(x.dot(place), P, conditions)

    def vehicle(self) -> tuple[Array, Array]:
        """The same, in the vehicle's own states."""
        return self._merged(OWN)

    def _merged(self, size: int) -> tuple[Array, Array]:
        if len(self.weights) == 1:
            return self.x[0, :size], self.P[0, :size, :size]
        weights = np.maximum(self.weights - faults.NEGLIGIBLE, 0.0)
        weights /= weights.sum()
        x = weights.dot(self.x[:, :size])
        apart = self.x[:, :size] - x
        P = weights.dot(self.P[:, :size, :size].reshape(len(weights), -1)).reshape(size, size)
        P += (apart.T * weights).dot(apart)
        return x, (P + P.T) * 0.5

    def regrouped(self) -> "Bank":
        """With the leader first, then all its neighbours, and the likeliest of the rest."""
        if len(self.weights) > len(self.hypotheses):
            return self._rejoined().regrouped()
        first = int(self.weights.argmax())
        if not first and len(self.hypotheses) > 1:
            return self
        known = self.hypotheses
        if known[first][TRACK]:  # having been carried off is no lasting condition
            known = tuple((*one[:TRACK], 1 - one[TRACK], *one[TRACK + 1 :]) for one in known)
        return self._replace(hypotheses=known).among(around(known[first]), first)

    def among(self, wanted: Sequence[Hypothesis], first: int) -> "Bank":
        """These hypotheses and a few rivals. A new one is a copy of number `first`, with no weight yet."""
        index = {one: number for number, one in enumerate(self.hypotheses)}
        rivals = sorted(index.keys() - wanted, key=lambda one: (-self.weights[index[one]], one))[:RIVALS]
        hypotheses = (*wanted, *sorted(rivals))
        taken = [index.get(one, first) for one in hypotheses]
        weights = self.weights.take(taken) * [one in index for one in hypotheses]
        x, P = self.x.take(taken, axis=0), self.P.take(taken, axis=0)
        return Bank(hypotheses, weights / weights.sum(), x, P, self.roles)

    def keeping(self, states: Sequence[int], roles: tuple[Role, ...]) -> "Bank":
        """Marginalize out the other states."""
        return self._replace(x=self.x[:, states], P=self.P[:, states][:, :, states], roles=roles)

    def predicted(self, step: Step, exposures: Array | None = None) -> "Bank":
        """Move on, and let faults come and go. `exposures` gives each party its own time to fail in."""
        links, size = chain(self.hypotheses, self.roles), self.x.shape[1]
        decay = np.exp(-step.seconds / step.times)
        F = np.eye(size) * (decay * np.exp(-step.seconds * links.fade))[:, None] + links.creep * step.seconds
        F[:, :OWN, :OWN] = step.F
        x = self.x.copy()
        x[:, :OWN] -= step.before
        x, P = (F @ x[:, :, None])[:, :, 0], F @ self.P @ F.transpose(0, 2, 1).copy()
        x[:, :OWN] += step.after
        P[:, :OWN, :OWN] += step.Q
        _diagonals(P)[:] += links.wander * step.seconds * step.shifts + (1 - decay * decay)
        if exposures is None:
            exposures = np.full(len(self.hypotheses[0]), step.seconds)
        return Bank(self.hypotheses, self.weights, x, P, self.roles)._branched(links, exposures, step.shifts)

    def _branched(self, links: Chain, exposures: Array, shifts: Array) -> "Bank":
        """With a second filter for each hypothesis, for the case that it has only now come true."""
        flow, leaving = links.rates.dot(exposures), links.exits.dot(exposures) + _NEVER
        flow *= -np.expm1(-leaving) / leaving * (self.weights + _NEVER)
        flow.flat[:: len(flow) + 1] = _NEVER
        arrived = flow.sum(axis=1)
        flow /= arrived[:, None]
        x, P = _mixed(flow, self.x, self.P)
        for one in np.flatnonzero(links.lost.any(axis=1)):
            parts = flow[one] * [links.lost[one], ~links.lost[one]]
            shares = parts.sum(axis=1)
            means, covariances = _mixed(parts / (shares[:, None] + _NEVER), self.x, self.P)
            _blame_the_track(means[0], covariances[0], shifts)
            x[[one]], P[[one]] = _mixed(shares[None], means, covariances)
        P *= links.held_pairs
        _diagonals(P)[:] += (flow[:, None] @ links.jumps)[:, 0] * shifts
        weights = np.concatenate([self.weights * np.exp(-leaving), arrived])
        x, P = np.concatenate([self.x, x * links.held]), np.concatenate([self.P, P])
        return Bank(self.hypotheses, weights, x, P, self.roles)

    def _rejoined(self) -> "Bank":
        """With one filter for each hypothesis again."""
        count = len(self.hypotheses)
        if len(self.weights) == count:
            return self
        weights = self.weights[:count] + self.weights[count:]
        new = (self.weights[count:] + _NEVER) / (weights + _NEVER)
        apart, P = self.x[count:] - self.x[:count], self.P[count:] - self.P[:count]
        P += _squares(apart * np.sqrt(1 - new)[:, None])
        P *= new[:, None, None]
        P += self.P[:count]
        return Bank(self.hypotheses, weights, self.x[:count] + new[:, None] * apart, P, self.roles)

    def corrected(self, rows: Rows) -> "Bank":
        """Update every filter, and weigh it by how well it foresaw the readings."""
        if not len(rows.y):
            return self._rejoined()
        residual, HP = (rows.y - self.x.dot(rows.H.T))[:, :, None], rows.H @ self.P
        S = HP @ rows.H.T + rows.V
        together, widths = _blocks(tuple(rows.parties))
        own = S * together
        distances = (residual * np.linalg.solve(own, residual))[:, :, 0].dot(together)
        excess = faults.excess(distances, widths)
        root = np.linalg.cholesky(S + own * (excess - 1)[:, None])
        inverse = np.linalg.inv(root)
        residual, HP = inverse @ residual, inverse @ HP
        gain = HP.transpose(0, 2, 1).copy()
        x, P = self.x + (gain @ residual)[:, :, 0], self.P * _ROUNDING
        P -= gain @ HP
        P = P + P.transpose(0, 2, 1)
        P *= 0.5
        if len(x) == 1:
            return Bank(self.hypotheses, self.weights, x, P, self.roles)
        tails = -np.log(excess).dot(faults.TAILS / 2 / widths)
        fit = tails - (residual[:, :, 0] ** 2 / 2 + np.log(root.diagonal(axis1=1, axis2=2))).sum(axis=1)
        fit += np.log(self.weights + _NEVER)
        weights = np.exp(fit - fit.max())
        return Bank(self.hypotheses, weights / weights.sum(), x, P, self.roles)._rejoined()


def _blame_the_track(x: Array, P: Array, shifts: Array) -> None:
    """In place: the fix's offset is the position's own, and the heading and the speed followed a shift."""
    fix = slice(OFFSETS.start, OFFSETS.start + 2)
    x[:2] += x[fix]
    P[:2] += P[fix]
    P[:, :2] += P[:, fix]
    P[:ONBOARD, :ONBOARD] += (FOLLOWED[2:].T * shifts[OFFSETS][2:]).dot(FOLLOWED[2:])


def _mixed(shares: Array, x: Array, P: Array) -> tuple[Array, Array]:
    """The mean and covariance of a mixture of the filters, for each row of shares."""
    apart = x - x[0]
    means = shares.dot(apart)
    mixed = shares.dot((P + _squares(apart)).reshape(len(x), -1)).reshape(-1, *P.shape[1:])
    mixed -= _squares(means)
    return means + x[0], mixed


def _diagonals(P: Array) -> Array:
    """As a view."""
    return P.reshape(len(P), -1)[:, :: P.shape[1] + 1]


def _squares(vectors: Array) -> Array:
    """Each one's outer product, in half the time of broadcasting."""
    squares: Array = np.einsum("hi,hj->hij", vectors, vectors)
    return squares


@lru_cache(maxsize=256)
def _blocks(parties: tuple[int, ...]) -> tuple[Array, Array]:
    """Ones where two rows come from the same party, and how many rows each row's party has."""
    together = np.equal.outer(parties, parties).astype(float)
    return together, together.sum(axis=0)
