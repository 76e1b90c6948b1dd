"""Scripted link faults. They are logic, not networking, so they act alike on every backend."""

import heapq
import itertools
import math
import random
from collections.abc import Iterator

from msgspec import Struct

from testbed.schema.events import Event, LinkFault


class Link:
    """Delays and loses one device's Messages A and C on their way out, and its Messages B on their way in."""

    def __init__(self, seed: str) -> None:
        self.wake = math.inf
        self._random = random.Random(seed)
        self._fault: LinkFault | None = None
        self._held: list[tuple[float, int, Struct, str]] = []
        self._order = itertools.count()

    def apply(self, event: Event) -> None:
        """Take up the event's link fault, if it has one."""
        if event.link is not None:
            self._fault = event.link if isinstance(event.link, LinkFault) else None

    def holds(self, now: float, message: Struct, peer: str) -> bool:
        """Whether the link takes this message, to lose it or to `release` it later."""
        fault = self._fault
        if fault is None:
            return False
        if not fault.outage and self._random.random() >= fault.loss:
            due = now + fault.delay + self._random.uniform(0, fault.jitter)
            heapq.heappush(self._held, (due, next(self._order), message, peer))
            self.wake = self._held[0][0]
        return True

    def release(self, now: float) -> Iterator[tuple[Struct, str]]:
        """The messages whose delay is over."""
        while self.wake <= now:
            _, _, message, peer = heapq.heappop(self._held)
            self.wake = self._held[0][0] if self._held else math.inf
            yield message, peer
