"""One agent's share of a run's events: those in the plan, and those that the runner cues as it goes."""

import math
from bisect import insort
from collections import deque
from operator import attrgetter

from testbed.bus.messages import Cue
from testbed.bus.routes import MOCAP, WORLD
from testbed.schema.events import Event
from testbed.schema.plan import Plan


def is_for(event: Event, name: str) -> bool:
    """The mocap agent makes every target's GPS, and stands in for the world's agent in lockstep."""
    if event.mocap is not None:
        return name in (MOCAP, WORLD)
    return bool(event.changes()) and name == (MOCAP if event.position is not None else event.device)


class Timeline:
    """Each event is taken once, however often and in whatever order the cues arrive."""

    def __init__(self, name: str, plan: Plan) -> None:
        self.cued = 0  # how many events have come by cue
        self._events = deque(event for event in plan.events if is_for(event, name))
        self._changed: dict[tuple[str | None, ...], float] = {}

    @property
    def next(self) -> float:
        """When the next event is due, from the scenario's start."""
        return self._events[0].at if self._events else math.inf

    def hear(self, cue: Cue) -> None:
        """Add the events that are new. A cue that has overtaken another will come again."""
        for event in cue.events[self.cued - cue.first :] if cue.first <= self.cued else ():
            insort(self._events, event, key=attrgetter("at"))
            self.cued += 1

    def take(self) -> Event | None:
        """The next event, unless its cue came so late that a later one has changed the same thing."""
        event = self._events.popleft()
        what = (event.device, *event.changes())
        if event.at < self._changed.get(what, 0.0):
            return None
        self._changed[what] = event.at
        return event
