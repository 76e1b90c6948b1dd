"""The offers that the center holds for one vehicle."""

import math
import struct
from collections.abc import Iterable
from operator import attrgetter

from msgspec import Struct

from smc import plain
from smc.messages import MessageC
from smc.noise import NoiseFigures

_FRAMES_KEPT = 8
"""Per sensor: enough to reach back past frames that were captured after a request that arrives late."""
_CLOCK_ERROR = 0.002
"""A frame that seems to be captured this long after a step still counts as part of it."""
_SENSORS_KEPT = 4096
_NUMBERS = struct.Struct("8d")
_UNREAD = [math.inf] * 4 + [0.0] * 4


class DirectOffer(Struct, frozen=True, gc=False):
    """What is kept of a Message C. A busy center holds thousands, and their lists would not fit its cache."""

    sensor: str
    frame: int
    captured: float
    cost: float
    numbers: bytes
    """The variance of each of the four states, infinite if it is not read, and then their values."""

    def readings(self) -> list[plain.Reading]:
        numbers = _NUMBERS.unpack(self.numbers)
        return [(axis, numbers[4 + axis], numbers[axis]) for axis in range(4) if numbers[axis] < math.inf]


Offer = MessageC | DirectOffer


def condensed(c: MessageC, least: float) -> DirectOffer | None:
    """The short form, if the measurement has `plain.readings` and they are of different states."""
    if c.anchor is not None or not (readings := plain.readings(c.measurement, least)):
        return None
    numbers = _UNREAD.copy()
    for axis, value, variance in readings:
        if numbers[axis] < math.inf:
            return None
        numbers[axis], numbers[4 + axis] = variance, value
    return DirectOffer(c.sensor, c.frame, c.captured, c.cost, _NUMBERS.pack(*numbers))


def expanded(offer: Offer, vehicle: str) -> MessageC:
    """The offer as a Message C again, for a request that also has others."""
    if isinstance(offer, MessageC):
        return offer
    measurement = plain.direct_measurement(offer.readings())
    return MessageC(offer.sensor, vehicle, offer.frame, offer.captured, measurement, offer.cost)


class Lifetimes(dict[str, float]):
    """For how long each sensor's offers keep, looked up once."""

    def __init__(self, max_age: float, figures: NoiseFigures) -> None:
        self._max_age, self._figures = max_age, figures

    def __missing__(self, sensor: str) -> float:
        if len(self) >= _SENSORS_KEPT:
            self.clear()
        self[sensor] = self._max_age + self._figures.camera(sensor).latency
        return self[sensor]


class OfferBook:
    """Each sensor's recent frames, oldest first, and which of them have been sold."""

    def __init__(self, lifetimes: Lifetimes) -> None:
        self._lifetimes = lifetimes
        self._frames: dict[str, list[Offer]] = {}
        self._sold: dict[tuple[str, int], float] = {}

    def __bool__(self) -> bool:
        return bool(self._frames or self._sold)

    def add(self, offer: Offer) -> None:
        """File an offer. One for a frame already held replaces it, which is how a price changes."""
        frames = self._frames.setdefault(offer.sensor, [])
        if frames and (offer.captured <= frames[-1].captured or offer.frame <= frames[-1].frame):
            frames[:] = [held for held in frames if held.frame != offer.frame]
            frames[:] = sorted([*frames, offer], key=attrgetter("captured"))
        else:
            frames.append(offer)
        del frames[:-_FRAMES_KEPT]
        if (offer.sensor, offer.frame) in self._sold:
            self.mark_sold([offer])

    def live(self, time: float, *, reach_back: bool) -> list[Offer]:
        """Each sensor's latest frame at `time` if unsold, or with `reach_back` its latest unsold; by name."""
        found = []
        for sensor in sorted(self._frames):
            oldest = time - self._lifetimes[sensor]
            for offer in reversed(self._frames[sensor]):
                if offer.captured > time + _CLOCK_ERROR:
                    continue
                unsold = (sensor, offer.frame) not in self._sold
                if unsold and offer.captured >= oldest:
                    found.append(offer)
                if unsold or not reach_back:
                    break
        return found

    def mark_sold(self, offers: Iterable[Offer]) -> None:
        """Remember each sale while any copy of the frame lives, even one with a later capture time."""
        for offer in offers:
            newest = max(offer.captured, self._frames.get(offer.sensor, [offer])[-1].captured)
            self._sold[offer.sensor, offer.frame] = newest + self._lifetimes[offer.sensor]

    def forget(self, time: float) -> None:
        """Drop what no request from `time` on could use."""
        self._sold = {key: until for key, until in self._sold.items() if until >= time}
        self._frames = {
            sensor: frames
            for sensor, frames in self._frames.items()
            if frames[-1].captured + self._lifetimes[sensor] >= time
        }
