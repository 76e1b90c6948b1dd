"""What lies between an agent's parts and the bus: scripted link faults, and beneath them the repeats.

The faults are logic, not networking, so they act alike on every backend. What they lose is lost for good: a
scenario's `loss` is what the method meets, and only the real network's is made up for.
"""

import heapq
import itertools
import math
import random
from collections.abc import Iterator

from msgspec import Struct

from devices.agents.repeats import Asking
from smc.messages import MessageA, MessageB
from testbed.bus.routes import CENTER
from testbed.schema.events import Event, LinkFault


class Link:
    """Delays and loses one device's Messages A and C on their way out, and its Messages B on their way in."""

    def __init__(self, seed: str, dt: float) -> None:
        self.wake = math.inf
        self._random = random.Random(seed)
        self._fault: LinkFault | None = None
        self._held: list[tuple[float, int, Struct, str]] = []
        self._order = itertools.count()
        self._asking = Asking(dt)

    def apply(self, event: Event) -> None:
        """Take up the event's link fault, if it has one."""
        if event.link is not None:
            self._fault = event.link if isinstance(event.link, LinkFault) else None

    def holds(self, now: float, message: Struct, peer: str) -> bool:
        """Whether the link takes this message, to lose it or to `release` it later."""
        fault = self._fault
        is_copy = isinstance(message, MessageB) and not self._asking.is_news(now, message)
        if fault is None:
            if isinstance(message, MessageA):
                self._asking.sent(now, message)
        elif not (is_copy or fault.outage) and self._random.random() >= fault.loss:
            due = now + fault.delay + self._random.uniform(0, fault.jitter)
            heapq.heappush(self._held, (due, next(self._order), message, peer))
        self._plan_wake()
        return is_copy or fault is not None

    def release(self, now: float, due: float) -> Iterator[tuple[Struct, str]]:
        """The messages whose delay is over by `due`, and a request whose answer is overdue."""
        while self._held and self._held[0][0] <= due:
            _, _, message, peer = heapq.heappop(self._held)
            if isinstance(message, MessageA):
                self._asking.sent(now, message)
            yield message, peer
        if self._asking.wake <= due and (request := self._asking.again(now)):
            yield request, CENTER
        self._plan_wake()

    def _plan_wake(self) -> None:
        self.wake = min(self._held[0][0], self._asking.wake) if self._held else self._asking.wake
