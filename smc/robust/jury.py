"""Who is wrong when offers and a vehicle's track disagree."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smc.checks import Array
from smc.levels import alpha
from smc.messages import MessageC
from smc.robust.sightings import Sightings

GATE, DISSENT = 0.999, 0.95
"""Quantiles of the normalized innovation: an offer is an outlier beyond one, and agrees within the other."""
STRIKES = 4
"""A provider is set aside when its outliers lead its agreeing frames by this many."""
PAROLE = 10
"""It is taken back when this many frames in a row agree."""
SMOOTHING = 0.1
"""The weight of a new frame in a provider's running residual."""
JUMP = 0.99
"""The quantile beyond which a frame has jumped from the running residual."""
RECENT = 0.5
"""Seconds for which a provider's last word counts in a vote."""
PATIENCE = 1.0
"""Seconds for which a track that nothing supports holds out against a single provider."""
NEAR, ALONG = 5.0, 3.0
"""In scatters: dissent beyond the first counts only once it has kept up with the vehicle over the second."""
STUBBORN = 100
"""Against a track that nothing supports, this many frames of dissent count in any case."""


@dataclass
class _Record:
    """How one provider's frames have compared with the track."""

    running: list[float]
    frame: int | None = None
    heard: float = -math.inf
    gap: tuple[float, float] = (0.0, 0.0)
    """Where its last frame put the vehicle, from the track."""
    scatter: float = 0.0
    """How far its own noise may have moved that place. Kept only while it dissents."""
    onset: tuple[Sequence[float], Sequence[float]] = ((0.0, 0.0), (0.0, 0.0))
    """The track's position and the gap when its dissent began."""
    credible: bool = False
    """Whether what it sees instead can be the vehicle, and not some other thing mistaken for it."""
    strikes: int = 0
    jumps: int = 0
    agreed: int = 0
    dissented: int = 0
    dissenting_since: float = math.inf
    aside: bool = False
    steady: bool = False
    """It agreed for a good while, and has not jumped since."""
    slide: float = 0.0
    """Its running residual, squared and normalized, where 1 is the edge of agreement."""

    def judge(self, time: float, rows: int, miss: float, jump: float, slide: float) -> None:
        """Take in a frame: its distance from the track and from the running residual, and that one's own."""
        agrees, outlier = miss < alpha(DISSENT, rows), miss > alpha(GATE, rows)
        self.agreed, self.dissented = (self.agreed + 1, 0) if agrees else (0, self.dissented + 1)
        self.dissenting_since = math.inf if agrees else min(self.dissenting_since, time)
        self.strikes = min(max(self.strikes + outlier - agrees, 0), STRIKES)
        self.aside = self.strikes == STRIKES or (self.aside and self.agreed < PAROLE)
        self.jumps = self.jumps + 1 if jump > alpha(JUMP, rows) else 0
        smooth = time - self.heard < RECENT and self.jumps < 2
        self.steady = smooth and (self.steady or self.agreed >= PAROLE)
        self.slide = math.inf if self.aside else slide / alpha(DISSENT, rows)
        self.heard = time

    def dissent(self, track: Sequence[float], last_gap: Sequence[float]) -> None:
        """Weigh a frame that disagrees. The vehicle keeps its distance from a wrong track; a post doesn't."""
        if self.dissented == 1 or math.dist(self.gap, last_gap) > 2 * self.scatter:
            self.dissented, self.dissenting_since, self.onset = 1, self.heard, (track, self.gap)
        driven, slipped = math.dist(track, self.onset[0]), math.dist(self.gap, self.onset[1])
        if driven > ALONG * self.scatter:
            self.credible = slipped < driven / 2
        else:
            self.credible = math.hypot(*self.gap) < NEAR * self.scatter


class Jury:
    """Gates one vehicle's offers, sets failing providers aside, and notices when the track itself is off."""

    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}
        self._confirmed = -math.inf
        self._fixed = -math.inf

    def hear(
        self, time: float, offers: Sequence[MessageC], sightings: Sightings, track: Array, P: Array
    ) -> list[bool]:
        """Judge each frame once, and say which offers may be bought."""
        residuals = sightings.residuals
        records = [self._record(offer) for offer in offers]
        running = np.zeros_like(residuals)
        for row, record in zip(running, records, strict=True):
            row[: len(record.running)] = record.running
        scores = _normalized(sightings, P, np.stack([residuals, residuals - running, running], axis=2))
        gaps = (residuals[:, None, :] @ sightings.C[:, :, :2])[:, 0].tolist()
        updated = (running + SMOOTHING * (residuals - running)).tolist()
        for j, (offer, record) in enumerate(zip(offers, records, strict=True)):
            if offer.frame != record.frame:
                rows = len(record.running)
                record.judge(time, rows, *scores[j])
                record.frame, last_gap, record.gap = offer.frame, record.gap, (gaps[j][0], gaps[j][1])
                record.running = record.running if record.jumps else updated[j][:rows]
                if record.dissented:
                    record.scatter = _scatter(sightings, j)
                    record.dissent(track[:2].tolist(), last_gap)
                    record.credible |= self._confirmed == self._fixed == -math.inf  # the track is a guess
                elif any(record.gap):
                    self._confirmed = time
        return self._admitted(records, scores)

    def note_onboard_fix(self, time: float) -> None:
        self._fixed = time

    def overrule(self, time: float) -> float | None:
        """The squared distance by which to doubt the track, if the providers have a case against it."""
        since = min(time - RECENT, self._confirmed)
        voters = [record for record in self._records.values() if record.heard >= since and any(record.gap)]
        winners = _majority(voters) or _slid_together(voters) or self._unopposed(voters, time)
        if not winners:
            return None
        for record in winners:
            record.running, record.slide = [0.0] * len(record.running), 0.0
            record.aside, record.strikes, record.dissented, record.dissenting_since = False, 0, 0, math.inf
        self._confirmed = time
        return max(math.hypot(*record.gap) for record in winners) ** 2

    def _unopposed(self, voters: Sequence[_Record], time: float) -> list[_Record]:
        """Those who long dissent from a track that neither the onboard fix nor any provider supports."""
        if time - max(self._confirmed, self._fixed) <= PATIENCE:
            return []
        return [
            record
            for record in voters
            if record.heard == time > record.dissenting_since + PATIENCE
            and record.dissented >= (PAROLE if record.credible else STUBBORN)
        ]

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


def _majority(voters: Sequence[_Record]) -> list[_Record]:
    """More than half of the voters, and at least two, if they keep putting the vehicle at one other place."""
    dissenters = [record for record in voters if record.dissented >= 3 and record.credible]
    if len(dissenters) < 2:
        return []
    centre = _centre(dissenters)
    allies = [
        record
        for record in dissenters
        if _same_way(record.gap, centre) and math.dist(record.gap, centre) < record.scatter
    ]
    return allies if len(allies) > max(1, len(voters) / 2) else []


def _slid_together(voters: Sequence[_Record]) -> list[_Record]:
    """All voters in good standing, if they left the track gradually and as one, as when the fix drifts.

    The more of them there are, the smaller the slide that cannot be chance.
    """
    standing = [record for record in voters if record.steady or not record.aside]
    slid = all(each.steady and not each.jumps and each.slide * len(standing) > 1 for each in standing)
    if not (standing and slid):
        return []
    centre = _centre(standing)
    return standing if all(_same_way(record.gap, centre) for record in standing) else []


def _centre(records: Sequence[_Record]) -> list[float]:
    return [statistics.median(record.gap[axis] for record in records) for axis in range(2)]


def _same_way(gap: Sequence[float], other: Sequence[float]) -> bool:
    return math.dist(gap, other) < 0.6 * math.hypot(*gap)


def _scatter(sightings: Sightings, index: int) -> float:
    """Twice the RMS error of the position that an offer gives."""
    C = sightings.C[index, :, :2]
    return 2 * math.sqrt(np.vdot(C, (sightings.V[index] + sightings.delay[index]).dot(C)))


def _normalized(sightings: Sightings, P: Array, vectors: Array) -> list[list[float]]:
    """rᵀS⁻¹r for each offer's columns r. S counts the sensor's whole error, whatever share of it persists."""
    S = sightings.C @ P @ sightings.C.transpose(0, 2, 1) + sightings.V + sightings.delay
    scores: list[list[float]] = (vectors * np.linalg.solve(S, vectors)).sum(axis=1).tolist()
    return scores
