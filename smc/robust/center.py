"""The center's arithmetic for one vehicle's requests under the `robust` estimator."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from smc import ekf
from smc.checks import Array, SmcError, check_cost, check_vector
from smc.fusion import Buy, answer
from smc.messages import ErrorSource, MessageA, MessageB, MessageC
from smc.noise import PROCESS_STEP, NoiseFigures
from smc.robust.belief import OWN, POSITION, Belief, check_errors
from smc.robust.jury import Jury
from smc.robust.sightings import Sightings, carry_forward

MOST_SOURCES = 12
"""The most external sensors whose errors are in the state at once."""


def check_request(a: MessageA) -> None:
    """Raise `SmcError` unless the parts of a request that only this estimator reads are sound."""
    if len(a.prior) != OWN:
        raise SmcError("the robust estimator needs the state (x, y, heading, speed)")
    if a.motion:
        for number in (a.motion.dt, *a.motion.process):
            check_cost(number, "the motion's dt and process noise")
        for row in (a.motion.process, *a.motion.trail):
            check_vector(row, OWN, "a row of the motion")
        if a.motion.dt < 1e-6:
            raise SmcError("the motion's dt must be positive")
    if a.errors:
        check_errors(a.errors)


class RobustFusion:
    """Gates the offers, prices them at what they still add, and fuses them at their capture times."""

    def __init__(self, figures: NoiseFigures) -> None:
        self._figures = figures
        self._jury = Jury()
        self._overruled: tuple[int, float] | None = None

    def __call__(self, a: MessageA, offers: Sequence[MessageC], buy: Buy) -> MessageB:
        belief = Belief.unpack(a.prior, a.covariance, a.errors)
        np.linalg.cholesky(belief.P)  # raises unless the error states fit the rest
        if a.onboard.y:
            belief = belief.corrected(*belief.onboard_rows(a.onboard, a.angles), a.ignored)
        if any(any(row[:2]) for index, row in enumerate(a.onboard.C) if index not in a.ignored):
            self._jury.note_onboard_fix(a.time)

        admitted: list[MessageC] = []
        C, V, residuals = ekf.stack([], len(belief.x))
        if offers:
            sightings = carry_forward(a, belief.x[:OWN], offers, self._figures)
            belief, passed = self._gate(a, belief, offers, sightings)
            admitted = [offer for offer, flag in zip(offers, passed, strict=True) if flag]
            if not all(passed):
                sightings = Sightings(*(part[passed] for part in sightings))
            belief = self._make_room(belief, admitted)
            C, V, residuals = self._extend(a, belief, admitted, sightings)

        fused = buy(admitted, belief.x, belief.P, C, V, residuals)
        belief = _after_purchase(
            Belief(fused.estimate, fused.choice.covariance, belief.sources), fused.choice.selected
        )
        names = {offer.sensor for offer in admitted}
        rejected = [offer.sensor for offer in offers if offer.sensor not in names]
        return replace(answer(a, offers, fused), rejected=rejected, errors=belief.pack())

    def _gate(
        self, a: MessageA, belief: Belief, offers: Sequence[MessageC], sightings: Sightings
    ) -> tuple[Belief, list[bool]]:
        """Which offers may be bought, and the belief, widened if the providers overrule it."""
        passed = self._jury.hear(a.time, offers, sightings, belief.x, belief.P[:OWN, :OWN])
        doubt = self._jury.overrule(a.time)
        if doubt is None and self._overruled and (a.accepted is None or a.accepted < self._overruled[0]):
            doubt = self._overruled[1]  # the vehicle never got that answer
        self._overruled = None if doubt is None else (a.step, doubt)
        if doubt is None:
            return belief, passed
        belief = belief.doubting(POSITION, track=doubt, sensor=doubt)
        return belief, self._jury.admit(offers, sightings, belief.P[:OWN, :OWN])

    def _make_room(self, belief: Belief, offers: Sequence[MessageC]) -> Belief:
        """Give the offers' sensors error states, cheapest first, at the expense of those longest unused."""
        wanted = {(offer.sensor, len(offer.measurement.y)): offer.cost for offer in offers}
        held = {(source.name, source.size): source.idle for source in belief.sources if not source.axes}
        fresh = [key for key in wanted if key not in held and self._persists(key[0])]
        spare = sorted((key for key in held if key not in wanted), key=lambda key: -held[key])
        evicted = spare[: max(len(held) + len(fresh) - MOST_SOURCES, 0)]
        fresh = sorted(fresh, key=wanted.__getitem__)[: max(MOST_SOURCES - len(held) + len(evicted), 0)]
        belief = belief.keeping([bool(s.axes) or (s.name, s.size) not in evicted for s in belief.sources])
        camera = self._figures.camera
        return belief.adding(
            [ErrorSource(name, size, camera(name).correlation_time, math.inf) for name, size in fresh], 1.0
        )

    def _persists(self, sensor: str) -> bool:
        camera = self._figures.camera(sensor)
        return camera.correlation_time > 0 and camera.correlated_share > 0

    def _extend(
        self, a: MessageA, belief: Belief, offers: Sequence[MessageC], sightings: Sightings
    ) -> tuple[Array, Array, Array]:
        """C, V and the innovations in the extended state, where V keeps only what is new in each frame.

        A sensor that found no room is charged the white noise that would average out as slowly as its error.
        """
        C = np.zeros((*sightings.residuals.shape, len(belief.x)))
        C[:, :, :OWN] = sightings.C
        roots, white = np.linalg.cholesky(sightings.V), np.ones(len(offers))
        places = {(source.name, source.size): place for source, place in belief.places() if not source.axes}
        for j, offer in enumerate(offers):
            camera, rows = self._figures.camera(offer.sensor), len(offer.measurement.y)
            if place := places.get((offer.sensor, rows)):
                C[j, :rows, place] = math.sqrt(camera.correlated_share) * roots[j, :rows, :rows]
                white[j] -= camera.correlated_share
            elif self._persists(offer.sensor):
                dt = a.motion.dt if a.motion else PROCESS_STEP
                white[j] += camera.correlated_share * 2 * camera.correlation_time / dt
        residuals = sightings.residuals - C[:, :, OWN:] @ belief.x[OWN:]
        return C, sightings.V * white[:, None, None] + sightings.delay, residuals


def _after_purchase(belief: Belief, selected: Sequence[str]) -> Belief:
    """Mark the bought sensors as in use, and drop the error states that were made for others in vain."""
    sources = [replace(s, idle=0.0) if not s.axes and s.name in selected else s for s in belief.sources]
    return belief._replace(sources=sources).keeping([source.idle < math.inf for source in sources])
