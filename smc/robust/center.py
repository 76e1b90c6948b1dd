"""The center's arithmetic for one vehicle's requests under the `robust` estimator."""

import math
from collections.abc import Sequence
from dataclasses import replace as copy_with

import numpy as np
from msgspec.structs import replace

from smc import ekf
from smc.checks import Array, SmcError, check_cost, check_vector
from smc.fusion import Buy, Fused, answer
from smc.levels import alpha
from smc.messages import ErrorSource, MessageA, MessageB, MessageC, Motion
from smc.noise import NoiseFigures
from smc.robust import faults
from smc.robust.bank import Bank
from smc.robust.belief import ONBOARD, OWN, Belief, check_errors
from smc.robust.monitor import Monitor
from smc.robust.persistence import Scatter, persistence_of
from smc.robust.readings import UNHEARD, Readings, onboard_shifts
from smc.robust.sightings import Sightings, as_white, carry_forward, motion_of, shared_noise

MOST_SOURCES = 12
"""The most external sensors whose errors are in the vehicle's state at once."""
REACH = 4.0
"""The squared number of σ by which the monitor's estimate may lie off before the covariance is widened."""


def check_request(a: MessageA) -> None:
    """Raise `SmcError` unless the parts of a request that only this estimator reads are sound."""
    if len(a.prior) != OWN:
        raise SmcError("the robust estimator needs the state (x, y, heading, speed)")
    if a.motion:
        for number in (a.motion.dt, *a.motion.process):
            check_cost(number, "the motion's dt and process noise")
        for row in (a.motion.process, *a.motion.trail):
            check_vector(row, OWN, "a row of the motion")
        check_vector([a.motion.bend], 1, "the motion's bend")
        if a.motion.dt < 1e-6:
            raise SmcError("the motion's dt must be positive")
    if a.errors:
        check_errors(a.errors)


class RobustFusion:
    """Screens the offers, prices them at what they still add, and keeps the box around the monitor's view."""

    def __init__(self, figures: NoiseFigures) -> None:
        self._figures, self._monitor, self._variances = figures, Monitor(figures), UNHEARD

    def __call__(self, a: MessageA, offers: Sequence[MessageC], buy: Buy) -> MessageB:
        prior, motion = Belief.unpack(a.prior, a.covariance, a.errors), motion_of(a, self._figures)
        readings = Readings.of(a.onboard, a.ignored, prior.x[:OWN], a.angles)
        self._variances = readings.variances(self._variances)
        persistence = (a.errors and a.errors.persistence) or persistence_of(
            Scatter(), self._figures, self._variances
        )
        rows, shifts = readings.rows(persistence), onboard_shifts(self._variances)
        sightings = carry_forward(a, motion, offers, self._figures) if offers else None
        self._monitor.hear(a, prior, motion, persistence, shifts, rows, offers, sightings)
        view = self._monitor.belief()

        if self._monitor.unaided() and not prior.sources:
            belief = view  # it holds nothing that was not paid for, and all that the vehicle alone would know
        else:
            bank = Bank.of(prior)
            belief = bank.corrected(rows.widened(len(bank.roles))).belief(len(bank.roles) - ONBOARD)
            belief = belief._replace(sources=prior.sources).under(view.conditions).covering(view, REACH)
        admitted = self._screened(offers, sightings, view, motion) if sightings else []
        on_sale = [offers[index] for index in admitted]
        if sightings and admitted:
            belief = self._make_room(belief, on_sale)
            fused = buy(on_sale, *self._extend(belief, on_sale, sightings.taking(admitted), motion))
        else:
            fused = buy([], belief.x, belief.P, *ekf.stack([], len(belief.x)))
        size, selected = len(belief.x), fused.choice.selected
        belief = belief._replace(x=fused.estimate[:size], P=fused.choice.covariance[:size, :size])
        belief = _after_purchase(belief, selected)
        if selected:
            belief = belief.covering(Belief(view.x[:OWN], view.P[:OWN, :OWN]), REACH)
            fused = _certified(fused, belief.P)
        rejected = [offer.sensor for index, offer in enumerate(offers) if index not in admitted]
        return replace(answer(a, offers, fused), rejected=rejected, errors=belief.pack())

    def _screened(
        self, offers: Sequence[MessageC], seen: Sightings, view: Belief, motion: Motion
    ) -> list[int]:
        """The offers that may be bought: no outliers, and none from a sensor that is probably faulty."""
        distances = seen.distances(view.x[:OWN], view.P[:OWN, :OWN], np.array(motion.process)).tolist()
        distrusted = self._monitor.distrusted()
        return [
            index
            for index, (offer, distance) in enumerate(zip(offers, distances, strict=True))
            if offer.sensor not in distrusted
            and distance <= alpha(1 - faults.OUTLIER, len(offer.measurement.y))
        ]

    def _make_room(self, belief: Belief, offers: Sequence[MessageC]) -> Belief:
        """Give the offers' sensors error states, cheapest first, at the expense of those longest unused."""
        camera = self._figures.camera
        wanted = {(offer.sensor, len(offer.measurement.y)): offer.cost for offer in offers}
        held = {(source.name, source.size): source.idle for source in belief.sources}
        if not (fresh := [key for key in wanted if key not in held and camera(key[0]).lasting]):
            return belief
        spare = sorted((key for key in held if key not in wanted), key=lambda key: -held[key])
        evicted = spare[: max(len(held) + len(fresh) - MOST_SOURCES, 0)]
        fresh = sorted(fresh, key=wanted.__getitem__)[: max(MOST_SOURCES - len(held) + len(evicted), 0)]
        belief = belief.keeping([(source.name, source.size) not in evicted for source in belief.sources])
        sources = [ErrorSource(name, size, camera(name).correlation_time, math.inf) for name, size in fresh]
        return belief.grown(np.ones(sum(size for _, size in fresh)), sources)

    def _extend(
        self, belief: Belief, offers: Sequence[MessageC], seen: Sightings, motion: Motion
    ) -> tuple[Array, Array, Array, Array, Array]:
        """x, P, and each offer's C, V and innovation, with the delays' motion noise as further states."""
        size = len(belief.x)
        recent, further, rest = shared_noise(seen, belief.P[:OWN, :OWN], np.array(motion.process))
        x, P, _, _ = belief.grown(np.ones(len(rest)))
        P[size:, size:] = rest
        C, V = np.zeros((*seen.y.shape, len(x))), seen.V.copy()
        C[:, :, :OWN], C[:, :, size:] = seen.C, further
        places = {(source.name, source.size): place for source, place in belief.places()}
        widths = np.array([len(offer.measurement.y) for offer in offers])
        for index, (offer, rows) in enumerate(zip(offers, widths.tolist(), strict=True)):
            if place := places.get((offer.sensor, rows)):
                C[index, :rows, place] = seen.lasting[index, :rows, :rows]
            elif (camera := self._figures.camera(offer.sensor)).lasting:
                V[index] = as_white(seen, index, camera.correlation_time / motion.dt)
        residuals = (seen.y - C.dot(x))[:, :, None]
        C[:, :, :OWN] += recent
        S = C @ P @ C.transpose(0, 2, 1) + V
        excess = faults.excess((residuals * np.linalg.solve(S, residuals)).sum(axis=(1, 2)), widths)
        return x, P, C, V + S * (excess - 1)[:, None, None], residuals[:, :, 0]


def _after_purchase(belief: Belief, selected: Sequence[str]) -> Belief:
    """Mark the bought sensors as in use, and drop the error states that were made for others in vain."""
    sources = [replace(source, idle=0.0) if source.name in selected else source for source in belief.sources]
    return belief._replace(sources=sources).keeping([source.idle < math.inf for source in sources])


def _certified(fused: Fused, P: Array) -> Fused:
    """The purchase, judged on a covariance that was widened after it."""
    choice = fused.choice
    bounds = choice.bounds * np.sqrt(P.diagonal()[:OWN] / choice.covariance.diagonal()[:OWN])
    verdict = "unmet" if choice.verdict == "met" and (bounds > fused.box).any() else choice.verdict
    return fused._replace(choice=copy_with(choice, covariance=P, bounds=bounds, verdict=verdict))
