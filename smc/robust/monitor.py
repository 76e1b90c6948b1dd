"""The center's own view of one vehicle: a bank that hears its readings and every offer, bought or not."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from smc import ekf
from smc.checks import Array, SmcError
from smc.messages import MessageA, MessageC, Motion, Persistence
from smc.noise import NoiseFigures
from smc.robust import faults
from smc.robust.bank import Bank, Step
from smc.robust.belief import FIX, FOLLOWED, OFFSETS, ONBOARD, OWN, Belief, held
from smc.robust.crowd import pooled
from smc.robust.hypotheses import ONBOARD_ROLES, PLAIN, TRACK, Role, around
from smc.robust.readings import Rows, time_constants
from smc.robust.sightings import Sightings, walk_back

MOST_WATCHED = 6
"""The most external sensors that have hypotheses of their own. The others are heard as one."""
ABSENT, GONE = 1.0, 1 / faults.RECOVERY
"""Seconds of silence after which a watched sensor gives way to another, and after which it is forgotten."""
LONGEST_GAP = 1.0
"""After this many seconds without a request, the monitor starts again from the vehicle's belief."""
_FRAMES_KEPT = 16
_MISLED = {
    faults.SHIFTED: FOLLOWED[:2],
    faults.DRIFTING: np.vstack(
        [FOLLOWED[:2] * faults.UNNOTICED, np.eye(2, ONBOARD, OFFSETS.stop) / faults.DRIFT_TIME]
    ),
}
"""The error, in shifts, that each fault of the fix has left in a vehicle that followed it."""


@dataclass
class _Watched:
    """An external sensor. Each row has an offset and its rate, and may have a lasting error."""

    rows: int
    lasting: int
    time: float
    heard: float
    shifts: list[float] = field(default_factory=list)

    @property
    def size(self) -> int:
        return 2 * self.rows + self.lasting


class Monitor:
    """Weighs who is wrong: an onboard sensor, a provider or the track. It sells nothing."""

    def __init__(self, figures: NoiseFigures) -> None:
        self._figures, self._time, self._last_offer = figures, -math.inf, -math.inf
        self._bank: Bank
        self._watched: dict[tuple[str, int], _Watched] = {}
        self._frames: dict[str, deque[int]] = {}

    def belief(self) -> Belief:
        """In the vehicle's own states and its onboard sensors' errors."""
        return self._bank.belief()

    def unaided(self) -> bool:
        """Whether it has heard no offer that it would still remember."""
        return self._time - self._last_offer > GONE

    def distrusted(self) -> set[str]:
        """The providers that are more likely faulty than sound."""
        doubts = self._bank.doubts()[TRACK + 1 :].tolist()
        return {name for (name, _), doubt in zip(self._watched, doubts, strict=True) if doubt > 0.5}

    def hear(
        self,
        a: MessageA,
        prior: Belief,
        motion: Motion,
        persistence: Sequence[Persistence],
        shifts: Array,
        onboard: Rows,
        offers: Sequence[MessageC],
        sightings: Sightings | None,
    ) -> None:
        """Move on to the request's time, and take in its readings and the frames that are new."""
        seconds, self._time = a.time - self._time, -math.inf  # so that a failure here ends in a fresh start
        if seconds > max(LONGEST_GAP, 2 * motion.dt):
            self._start(prior, shifts)
            seconds = 0.0
        self._last_offer = a.time if offers else self._last_offer
        new = [index for index, offer in enumerate(offers) if self._is_new(offer)]
        fresh = self._watch([offers[index] for index in new], a.time)
        for index in new:
            if one := self._watched.get(_key(offers[index])):
                noise = sum(row[i] for i, row in enumerate(offers[index].measurement.V)) / one.rows
                one.heard = a.time
                one.shifts = [faults.squared_shift(row, noise) for row in offers[index].measurement.C]
        exposures = np.array(
            [seconds] * (TRACK + 1) + [faults.UNSEEN if k in fresh else seconds for k in self._watched]
        )
        self._bank = self._bank.regrouped().predicted(
            self._step(a, motion, seconds, persistence, shifts), exposures
        )
        rows = onboard.widened(self._bank.x.shape[1])
        if sightings and new:
            rows = self._with_offers(rows, [offers[index] for index in new], sightings.taking(new), motion)
        self._bank = self._bank.corrected(rows)
        if not np.isfinite(self._bank.weights).all():
            raise SmcError("the readings and offers are too far apart in scale to be combined")
        self._time = a.time

    def _start(self, prior: Belief, shifts: Array) -> None:
        """From the vehicle's belief, which may have followed a wrong fix while nobody watched."""
        size = len(held(prior.conditions))
        bank = Bank.of(Belief(prior.x[:size], prior.P[:size, :size], prior.conditions)).regrouped()
        for condition, error in _MISLED.items():
            if misled := next(i for i, one in enumerate(bank.hypotheses) if one[FIX] == condition):
                bank.weights[[0, misled]] += np.array([-1, 1]) * faults.ONSET * faults.UNSEEN
                bank.P[misled] += shifts[0] * error.T.dot(error)
        self._bank, self._watched, self._frames = bank, {}, {}

    def _is_new(self, offer: MessageC) -> bool:
        """An offer that was not bought may be made again, but is no new evidence."""
        frames = self._frames.setdefault(offer.sensor, deque(maxlen=_FRAMES_KEPT))
        if new := offer.frame not in frames:
            frames.append(offer.frame)
        return new

    def _watch(self, offers: Sequence[MessageC], now: float) -> list[tuple[str, int]]:
        """Give newcomers hypotheses while there is room, cheapest first. Returns those that got them."""
        offering = {_key(offer): offer.cost for offer in offers if len(offer.measurement.y) <= OWN}
        waiting = sorted(offering.keys() - self._watched.keys(), key=lambda key: (offering[key], key))
        for key in sorted(
            self._watched.keys() - offering.keys(), key=lambda key: (self._watched[key].heard, key)
        ):
            if now - self._watched[key].heard > (
                ABSENT if len(self._watched) + len(waiting) > MOST_WATCHED else GONE
            ):
                self._drop(key)
        fresh = waiting[: MOST_WATCHED - len(self._watched)]
        for name, rows in fresh:
            camera = self._figures.camera(name)
            self._watched[name, rows] = one = _Watched(
                rows, rows * bool(camera.lasting), camera.correlation_time, now
            )
            bank, grown = self._bank, (0, one.size)
            P = np.pad(bank.P, [(0, 0), grown, grown])
            P += np.diag([0.0] * (len(P[0]) - one.lasting) + [1.0] * one.lasting)
            hypotheses = tuple((*each, faults.SOUND) for each in bank.hypotheses)
            self._regroup(Bank(hypotheses, bank.weights, np.pad(bank.x, [(0, 0), grown]), P, self._roles()))
        return fresh

    def _drop(self, key: tuple[str, int]) -> None:
        bank, party, place = self._bank, TRACK + 1 + list(self._watched).index(key), self._places()[key]
        one = self._watched.pop(key)
        kept = [number for number, each in enumerate(bank.hypotheses) if each[party] == bank.leader[party]]
        hypotheses = tuple(
            each[:party] + each[party + 1 :] for each in map(bank.hypotheses.__getitem__, kept)
        )
        states = [*range(place), *range(place + one.size, len(bank.roles))]
        self._regroup(
            Bank(hypotheses, bank.weights[kept], bank.x[kept], bank.P[kept], ()).keeping(
                states, self._roles()
            )
        )

    def _regroup(self, bank: Bank) -> None:
        self._bank = bank.among(around(bank.leader), int(bank.weights.argmax()))

    def _roles(self) -> tuple[Role, ...]:
        roles = ONBOARD_ROLES
        for party, one in enumerate(self._watched.values(), TRACK + 1):
            roles += (
                ((party, faults.OFFSET),) * one.rows
                + ((party, faults.DRIFT),) * one.rows
                + (PLAIN,) * one.lasting
            )
        return roles

    def _places(self) -> dict[tuple[str, int], int]:
        """Where each watched sensor's states begin."""
        places, at = {}, ONBOARD
        for key, one in self._watched.items():
            places[key], at = at, at + one.size
        return places

    def _step(
        self, a: MessageA, motion: Motion, seconds: float, persistence: Sequence[Persistence], shifts: Array
    ) -> Step:
        """The vehicle's own dead reckoning since the last request, however many were lost."""
        after, steps = np.array(a.prior, dtype=float), seconds / motion.dt
        moved, _, backwards = walk_back(motion, after, np.array([steps]))
        near = self._bank.x[self._bank.weights.argmax(), :OWN]
        before = near + ekf.wrapped(after - moved[0] - near, a.angles)
        times, all_shifts = list[float](), shifts.tolist()
        for one in self._watched.values():
            times += [math.inf] * 2 * one.rows + [one.time] * one.lasting
            all_shifts += one.shifts + [each * faults.ASTRAY**2 for each in one.shifts] + [0.0] * one.lasting
        F, Q = np.linalg.inv(backwards[0]), np.diag(motion.process) * steps
        return Step(seconds, before, after, F, Q, time_constants(persistence, times), np.array(all_shifts))

    def _with_offers(
        self, onboard: Rows, offers: Sequence[MessageC], seen: Sightings, motion: Motion
    ) -> Rows:
        """The onboard rows, and the offers' below them. The motion noise since the captures is shared."""
        places, size, process = self._places(), onboard.H.shape[1], np.array(motion.process)
        parts, steps, others = [onboard], [0.0] * len(onboard.y), []
        reads: list[Array] = [np.zeros((len(onboard.y), OWN))]
        for index, key in enumerate(map(_key, offers)):
            if (one := self._watched.get(key)) is None:
                others.append(index)
                continue
            rows, at = one.rows, places[key]
            H = np.eye(rows, size, at)
            H[:, :OWN] = seen.C[index, :rows]
            H[:, at + 2 * rows : at + one.size] = seen.lasting[index, :rows, : one.lasting]
            party = [TRACK + 1 + list(places).index(key)] * rows
            white = seen.V[index]
            if key[0] not in self._figures.cameras:  # its error may all be white, which is no fault
                white = white + seen.lasting[index].dot(seen.lasting[index])
            parts.append(Rows(H, white[:rows, :rows], seen.y[index, :rows], party))
            reads.append(seen.reads[index, :rows])
            steps += [seen.steps[index]] * rows
        crowd = [offers[index] for index in others]
        if crowd and (
            rest := pooled(crowd, seen.taking(others), motion, self._figures, self._bank.vehicle())
        ):
            parts.append(rest.widened(size))
            reads.append(rest.H)
            steps += [seen.steps[others].mean()] * len(rest.y)
        read, ages, at = np.concatenate(reads), np.array(steps), 0
        V = (read * process).dot(read.T) * np.minimum(ages[:, None], ages)
        for part in parts:
            V[at : at + len(part.y), at : at + len(part.y)] += part.V
            at += len(part.y)
        Hs, _, ys, parties = zip(*parts, strict=True)
        return Rows(np.concatenate(Hs), V, np.concatenate(ys), list(chain(*parties)))


def _key(offer: MessageC) -> tuple[str, int]:
    return offer.sensor, len(offer.measurement.y)
