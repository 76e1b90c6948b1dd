"""Which combinations of faults are weighed, and how each turns into the others."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smc.checks import Array
from smc.robust import faults
from smc.robust.belief import ENCODER, IMU, KIND_OF_STATE, SENSOR_OF_STATE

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
    """The likeliest hypothesis, and all that differ from it in one party."""
    found = [leader]
    for party, own in enumerate(leader):
        last = _WORST.get(party, faults.DRIFTING)
        found += [(*leader[:party], other, *leader[party + 1 :]) for other in range(last + 1) if other != own]
    return tuple(found)


class Chain(NamedTuple):
    """The Markov chain among some hypotheses. Variances are in squared shifts."""

    conditions: np.ndarray[tuple[int, ...], np.dtype[np.intp]]
    """By hypothesis and party."""
    rates: Array
    """By new hypothesis, old hypothesis and the party that changes."""
    jumps: Array
    """By new hypothesis, old hypothesis and state."""
    wander: Array
    """By hypothesis and state."""
    held: Array
    held_pairs: Array
    creep: Array
    """By state and state: 1 where the second is the rate of the first."""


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
    wander = faults.WANDER[conditions[:, parties], kinds]
    creep = np.zeros((len(roles), len(roles)))
    for party in set(parties[kinds == faults.DRIFT].tolist()):
        offsets, drifts = (
            np.flatnonzero((parties == party) & (kinds == kind)) for kind in (faults.OFFSET, faults.DRIFT)
        )
        creep[offsets, drifts] = 1.0
    return Chain(conditions, rates, jumps, wander, held, held[:, :, None] * held[:, None], creep)
