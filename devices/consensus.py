"""Where a car is and how it moves, from its last few frames of ground truth."""

import cmath
from collections import deque
from itertools import pairwise

from msgspec import Struct

from testbed.geometry import MAX_GAP, wrap

NUDGE, NUDGE_TURN = 0.02, 0.1  # beyond these, a car that should stand has been handled


class Seen(Struct, frozen=True):
    """A car at one time."""

    time: float
    position: complex
    yaw: float
    height: float
    velocity: complex = 0j
    turn_rate: float = 0.0

    def moved_from(self, other: "Seen") -> bool:
        """Whether a car that should stand has been handled in between."""
        shifted = abs(self.position - other.position) > NUDGE or abs(self.height - other.height) > NUDGE
        return shifted or abs(wrap(self.yaw - other.yaw)) > NUDGE_TURN


def consensus(frames: deque[Seen]) -> Seen:
    """The car at the last frame's time, by medians, so that one bad pose changes nothing.

    Each frame has its velocity and turn rate since the one before.
    """
    a, b, c, last = frames
    if last.time - a.time > MAX_GAP:
        return _across_gaps(frames)
    cd, bd = last.time - c.time, last.time - b.time
    velocity = _middle(b.velocity, c.velocity, last.velocity)
    rate = _median(b.turn_rate, c.turn_rate, last.turn_rate)
    return Seen(
        last.time,
        _middle(b.position + velocity * bd, c.position + velocity * cd, last.position),
        last.yaw + _median(wrap(b.yaw + rate * bd - last.yaw), wrap(c.yaw + rate * cd - last.yaw), 0.0),
        _median(b.height, c.height, last.height),
        velocity * cmath.rect(1.0, rate * (last.time - a.time) * 0.5),  # the median is of the middle
        rate,
    )


def _across_gaps(frames: deque[Seen]) -> Seen:
    """The same for frames that lie far apart, each of which is carried forward along the car's arc."""
    _, b, c, last = frames
    rate = _median(b.turn_rate, c.turn_rate, last.turn_rate)
    velocity = _middle(
        *(
            one.velocity * cmath.rect(1.0, rate * (last.time - (before.time + one.time) / 2))
            for before, one in pairwise(frames)
        )
    )
    ages = [(one, last.time - one.time) for one in (b, c, last)]
    return Seen(
        last.time,
        _middle(*(one.position + velocity * cmath.rect(age, -rate * age / 2) for one, age in ages)),
        last.yaw + _median(*(wrap(one.yaw + rate * age - last.yaw) for one, age in ages)),
        _median(b.height, c.height, last.height),
        velocity,
        rate,
    )


def _middle(a: complex, b: complex, c: complex) -> complex:
    return complex(_median(a.real, b.real, c.real), _median(a.imag, b.imag, c.imag))


def _median(a: float, b: float, c: float) -> float:
    low, high = (a, b) if a < b else (b, a)
    return low if c < low else high if c > high else c
