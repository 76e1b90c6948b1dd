"""Who is wrong when offers and a vehicle's track disagree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smc.checks import Array
from smc.levels import alpha
from smc.messages import MessageC
from smc.robust.sightings import Sightings

GATE, DISSENT = 0.999, 0.95
"""Quantiles of the normalized innovation: beyond the first an offer is an outlier, within the second it agrees."""
STRIKES, PAROLE = 4, 10
"""A provider is set aside when its outliers lead its agreeing frames by the first, until the second agree in a row."""
SMOOTHING = 0.1
"""The weight of a new frame in a provider's running residual."""
JUMP, CREPT = 0.99, 0.95
"""The quantiles beyond which a frame has left the running residual, and the running residual the track."""
RECENT = 0.5
"""Seconds for which a provider's last word counts in a vote."""
PATIENCE = 1.0
"""Seconds for which a track that nothing supports holds out against a single provider."""


@dataclass
class _Record:
    """How one provider's frames have compared with the track."""

    running: list[float]
    frame: int | None = None
    heard: float = -math.inf
    gap: tuple[float, float] = (0.0, 0.0)
    """Where its last frame put the vehicle, from the track."""
    strikes: int = 0
    jumps: int = 0
    agreed: int = 0
    dissented: int = 0
    dissenting_since: float = math.inf
    aside: bool = False
    steady: bool = False
    """It agreed for a good while, and has not jumped since."""
    crept: bool = False

    def judge(self, time: float, rows: int, miss: float, jump: float, slide: float) -> None:
        """Take in a frame's normalized innovation, its distance from the running residual, and that one's size."""
        agrees, outlier = miss < alpha(DISSENT, rows), miss > alpha(GATE, rows)
        self.agreed, self.dissented = (self.agreed + 1, 0) if agrees else (0, self.dissented + 1)
        self.dissenting_since = math.inf if agrees else min(self.dissenting_since, time)
        self.strikes = min(max(self.strikes + outlier - agrees, 0), STRIKES)
        self.aside = self.strikes == STRIKES or (self.aside and self.agreed < PAROLE)
        self.jumps = self.jumps + 1 if jump > alpha(JUMP, rows) else 0
        smooth = time - self.heard < RECENT and self.jumps < 2
        self.steady = smooth and (self.steady or self.agreed >= PAROLE)
        self.crept = self.steady and not self.jumps and (self.aside or slide > alpha(CREPT, rows))
        self.heard = time


class Jury:
    """Gates one vehicle's offers, sets failing providers aside, and notices when the track itself is off."""

    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}
        self._confirmed = -math.inf
        self._fixed, self._fix_variance = -math.inf, math.inf

    def hear(self, time: float, offers: Sequence[MessageC], sightings: Sightings, P: Array) -> list[bool]:
        """Judge each frame once, and say which offers may be bought."""
        residuals = sightings.residuals
        records = [self._record(offer) for offer in offers]
        running = np.zeros_like(residuals)
        for row, record in zip(running, records, strict=True):
            row[: len(record.running)] = record.running
        scores = _normalized(sightings, P, np.stack([residuals, residuals - running, running], axis=2))
        gaps = (residuals[:, None, :] @ sightings.C[:, :, :2])[:, 0].tolist()
        updated = (running + SMOOTHING * (residuals - running)).tolist()
        for offer, record, score, gap, new in zip(offers, records, scores, gaps, updated, strict=True):
            if offer.frame != record.frame:
                rows = len(record.running)
                record.judge(time, rows, *score)
                record.frame, record.gap = offer.frame, (gap[0], gap[1])
                record.running = record.running if record.jumps else new[:rows]
                if record.agreed and any(gap):
                    self._confirmed = time
        return self._admitted(records, scores)

    def note_onboard_fix(self, time: float, variance: float) -> None:
        self._fixed, self._fix_variance = time, variance

    def overrule(self, time: float) -> float | None:
        """The squared distance by which the track should be doubted, if the providers have a case against it.

        They have one if most of them point the same way; if all that are in view have slid away gradually,
        which is how a drifting fix looks; or if nothing at all has supported the track for a while.
        The onboard fix is no support when its σ is larger than the gap in dispute.
        """
        since = min(time - RECENT, self._confirmed)
        voters = [record for record in self._records.values() if record.heard >= since and any(record.gap)]
        against = [record for record in voters if record.dissented >= 3]
        if not against:
            return None
        centre = np.median([record.gap for record in against], axis=0).tolist()
        allies = [
            record for record in against if math.dist(record.gap, centre) < 0.6 * math.hypot(*record.gap)
        ]
        majority = len(allies) >= 2 and len(allies) > len(voters) / 2
        slid = all(record.crept or record.aside for record in voters) and any(r.crept for r in allies)
        doubt = max(math.hypot(*record.gap) for record in allies or against) ** 2
        fixed = self._fixed if self._fix_variance < doubt else -math.inf
        alone_since = max(self._confirmed, fixed, min(record.dissenting_since for record in against))
        if not (majority or slid or time - alone_since > PATIENCE):
            return None
        for record in allies or against:
            record.running, record.strikes, record.dissented = [0.0] * len(record.running), 0, 0
            record.aside, record.crept, record.dissenting_since = False, False, math.inf
        self._confirmed = time
        return doubt

    def admit(self, offers: Sequence[MessageC], sightings: Sightings, P: Array) -> list[bool]:
        """Gate offers that were already heard against a track that has changed since."""
        scores = _normalized(sightings, P, sightings.residuals[:, :, None])
        return self._admitted([self._record(offer) for offer in offers], scores)

    def _admitted(self, records: Sequence[_Record], scores: Sequence[Sequence[float]]) -> list[bool]:
        return [
            not record.aside and score[0] <= alpha(GATE, len(record.running))
            for record, score in zip(records, scores, strict=True)
        ]

    def _record(self, offer: MessageC) -> _Record:
        rows, record = len(offer.measurement.y), self._records.get(offer.sensor)
        if record is None:
            record = self._records[offer.sensor] = _Record([0.0] * rows)
        elif len(record.running) != rows:
            record.running = [0.0] * rows
        return record


def _normalized(sightings: Sightings, P: Array, vectors: Array) -> list[list[float]]:
    """rᵀS⁻¹r for each offer's columns r. S counts the sensor's whole error, whatever share of it persists."""
    S = sightings.C @ P @ sightings.C.transpose(0, 2, 1) + sightings.V + sightings.delay
    scores: list[list[float]] = (vectors * np.linalg.solve(S, vectors)).sum(axis=1).tolist()
    return scores
