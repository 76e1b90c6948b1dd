"""Which combinations of faults are weighed, and how each turns into the others."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smc.checks import Array, Mask
from smc.robust import faults
from smc.robust.belief import ENCODER, FIX, IMU, KIND_OF_STATE, SENSOR_OF_STATE

Hypothesis = tuple[int, ...]
"""A condition for each party: the three onboard sensors, the track, and then any external sensors."""
TRACK = 3
"""The track is `SHIFTED` in a hypothesis by which the vehicle was carried off."""
Role = tuple[int, int]
"""A state's party, and what that party's faults do to it."""
ONBOARD_ROLES: tuple[Role, ...] = (
    *[(TRACK, faults.PLACE)] * 2,
    *zip(SENSOR_OF_STATE[2:].tolist(), KIND_OF_STATE[2:].tolist(), strict=True),
)
PLAIN: Role = (TRACK, faults.PLAIN)
_WORST = {IMU: faults.WILD, ENCODER: faults.WILD, TRACK: faults.SHIFTED}


@lru_cache(maxsize=64)
def around(leader: Hypothesis) -> tuple[Hypothesis, ...]:
    """The likeliest hypothesis, all that differ from it in one party, and those by which it is `_lost`."""
    found = [leader]
    for party, own in enumerate(leader):
        last = _WORST.get(party, faults.DRIFTING)
        found += [(*leader[:party], other, *leader[party + 1 :]) for other in range(last + 1) if other != own]
    return (*found, *_lost(leader))


def _lost(old: Hypothesis) -> list[Hypothesis]:
    """The fix that is blamed is sound, and the track is off: by itself, or through the IMU and the encoder.

    No reading need jump for this to be so. Without it, a fix that was once misjudged could stay so for good.
    """
    if old[FIX] == faults.SOUND or old[TRACK]:
        return []
    reckonings = {old[IMU:TRACK], (faults.SHIFTED, faults.SHIFTED)}
    return [(faults.SOUND, *each, faults.SHIFTED, *old[TRACK + 1 :]) for each in sorted(reckonings)]


class Chain(NamedTuple):
    """The Markov chain among some hypotheses. Variances are in squared shifts."""

    conditions: np.ndarray[tuple[int, ...], np.dtype[np.intp]]
    """By hypothesis and party."""
    rates: Array
    """By new hypothesis, old hypothesis and the party that changes."""
    exits: Array
    """By hypothesis and party: the rate of all changes, also into hypotheses that are not weighed."""
    jumps: Array
    """By new hypothesis, old hypothesis and state."""
    wander: Array
    """By hypothesis and state."""
    fade: Array
    held: Array
    held_pairs: Array
    creep: Array
    """By state and state: 1 where the second is the rate of the first."""
    lost: Mask
    """By new and old hypothesis: whether the old one turns out to be `_lost`."""


@lru_cache(maxsize=64)
def chain(hypotheses: tuple[Hypothesis, ...], roles: tuple[Role, ...]) -> Chain:
    conditions, (parties, kinds) = np.array(hypotheses), np.array(roles).T
    new, old = conditions[:, None], conditions[None]
    changes = new != old
    rates = faults.RATES[old, new]
    rates[:, :, TRACK] = faults.CARRIED_OFF
    rates *= changes & (changes.sum(axis=2, keepdims=True) == 1)
    held = faults.HELD[conditions[:, parties], kinds]
    jumps = faults.JUMP[old[:, :, parties], new[:, :, parties], kinds]
    lost = np.array([[one in ways for one in hypotheses] for ways in map(_lost, hypotheses)]).T
    rates[lost, TRACK], jumps[lost] = faults.CARRIED_OFF, 0.0
    worst = [_WORST.get(party, faults.DRIFTING) for party in range(conditions.shape[1])]
    exits = faults.RATES.cumsum(axis=1)[conditions, worst]
    exits[:, TRACK] = rates[:, :, TRACK].sum(axis=0)
    wander, fade = (table[conditions[:, parties], kinds] for table in (faults.WANDER, faults.FADE))
    creep = np.zeros((len(roles), len(roles)))
    for party in set(parties[kinds == faults.DRIFT].tolist()):
        offsets, drifts = (
            np.flatnonzero((parties == party) & (kinds == kind)) for kind in (faults.OFFSET, faults.DRIFT)
        )
        creep[offsets, drifts] = 1.0
    pairs = held[:, :, None] * held[:, None]
    return Chain(conditions, rates, exits, jumps, wander, fade, held, pairs, creep, lost)
