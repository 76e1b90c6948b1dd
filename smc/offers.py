"""The offers that the center holds for one vehicle."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import attrgetter

from smc.messages import MessageC

_FRAMES_KEPT = 8
"""Per sensor: enough to reach back past frames that were captured after a request that arrives late."""
_CLOCK_ERROR = 0.002
"""A frame that seems to be captured this long after a step still counts as part of it."""


class OfferBook:
    """Each sensor's recent frames, oldest first, and which of them have been sold."""

    def __init__(self, lifetime: Callable[[str], float]) -> None:
        self._lifetime = lru_cache(maxsize=4096)(lifetime)
        self._frames: dict[str, list[MessageC]] = {}
        self._sold: dict[tuple[str, int], float] = {}

    def __bool__(self) -> bool:
        return bool(self._frames or self._sold)

    def add(self, offer: MessageC) -> None:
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

    def live(self, time: float, *, reach_back: bool) -> list[MessageC]:
        """Each sensor's latest frame at `time` if unsold, or with `reach_back` its latest unsold; by name."""
        found = []
        for sensor in sorted(self._frames):
            oldest = time - self._lifetime(sensor)
            for offer in reversed(self._frames[sensor]):
                if offer.captured > time + _CLOCK_ERROR:
                    continue
                unsold = (sensor, offer.frame) not in self._sold
                if unsold and offer.captured >= oldest:
                    found.append(offer)
                if unsold or not reach_back:
                    break
        return found

    def mark_sold(self, offers: Iterable[MessageC]) -> None:
        """Remember each sale while any copy of the frame lives, even one with a later capture time."""
        for offer in offers:
            newest = max(offer.captured, self._frames.get(offer.sensor, [offer])[-1].captured)
            self._sold[offer.sensor, offer.frame] = newest + self._lifetime(offer.sensor)

    def forget(self, time: float) -> None:
        """Drop what no request from `time` on could use."""
        self._sold = {key: until for key, until in self._sold.items() if until >= time}
        self._frames = {
            sensor: frames
            for sensor, frames in self._frames.items()
            if frames[-1].captured + self._lifetime(sensor) >= time
        }
