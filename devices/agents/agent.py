"""One agent in one run: its parts, its share of the timeline, and its answers to the runner."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from msgspec import Struct

from devices.agents.link import Link
from devices.agents.part import ALL, RECORD, RESOLUTION, Output, Outputs, Part
from devices.agents.timeline import Timeline
from devices.readings import PluginReport
from smc.messages import MessageA, MessageB, MessageC
from testbed.bus.messages import Cue, Halt, Held, Prepare, Progress, Start
from testbed.plugins import PluginError
from testbed.recording.record_kinds import Applied, Health, Joined

PROGRESS_PERIOD = 0.1


class Agent:
    """A host calls `receive` for each input and `tick` at `wake`, and acts on what they yield."""

    def __init__(self, name: str, prepare: Prepare, parts: list[Part], now: float) -> None:
        self.name, self.run = name, prepare.run
        self.wake = self._next_progress = now
        self._parts, self._failed = parts, list[Part]()
        self._hearers = {
            kind: [part for part in parts if kind in part.hears] for p in parts for kind in p.hears
        }
        self._timeline = Timeline(name, prepare.plan)
        self._link = Link(f"{prepare.plan.seed}/{name}/link")
        self._start: float | None = None
        self._halt: Halt | None = None
        self._held: Held | None = None
        self._problem: str | None = None
        self._joined = self._was_ready = False
        if prepare.start is not None:
            self._begin(math.inf, prepare.start)

    def receive(self, now: float, sender: str, message: Struct) -> Iterator[Output]:
        """Take a message from a peer, or a reading from the host."""
        if self.wake < now - RESOLUTION:  # what is due this very moment waits for all of its inputs
            yield from self.tick(now)
        if isinstance(message, MessageB) and self._link.holds(now, message, sender):
            pass
        elif isinstance(message, Start):
            if message.run == self.run and self._start is None and self._was_ready:
                self._begin(now, message.start)
                self._next_progress = now
        elif isinstance(message, Cue):
            if message.run == self.run:
                self._timeline.hear(message)
                self._next_progress = now
        elif isinstance(message, PluginReport):
            yield from ((values, RECORD) for values in message.values)
            yield from self.fail(now, message.failure) if message.failure else ()
        else:
            if isinstance(message, Health):
                self._problem = message.problem
                yield message, RECORD
            yield from self._hand_over(now, sender, message)
        self._plan_wake(now)

    def tick(self, now: float) -> Iterator[Output]:
        """Do all that is due: events first, so that a step at an event's time sees it."""
        due = now + RESOLUTION
        if not self._joined:
            self._joined = True
            yield Joined(), RECORD
        while self._next_event() <= due:
            if (event := self._timeline.take()) is None:
                continue
            self._link.apply(event)
            for part in self._parts:
                part.apply(now, event)
            yield Applied(event), RECORD
        for message, peer in self._link.release(due):
            yield from (
                self._hand_over(now, peer, message) if isinstance(message, MessageB) else [(message, peer)]
            )
        for part in self._parts:
            while part.wake <= due and part not in self._failed:
                yield from self._attempt(now, part, partial(part.tick, now))
        if self._next_progress <= due:
            self._next_progress = now + PROGRESS_PERIOD
            waiting_for = self._waiting_for(now)
            self._was_ready |= waiting_for is None
            yield (
                Progress(self.run, waiting_for, self._start, self._halt, self._held, self._timeline.cued),
                ALL,
            )
        self._plan_wake(now)

    def fail(self, now: float, why: str) -> list[Output]:
        """A plug-in has failed: stop this agent's car, and have the runner end the run."""
        halt = Halt("plugin", why)
        if self._halt is None or self._halt.cause != halt.cause:
            self._halt, self.wake, self._next_progress = halt, now, now
        return list(self._hand_over(now, self.name, halt))

    def _begin(self, now: float, start: float) -> None:
        self._start = start
        for part in self._parts:
            part.begin(now, start)

    def _hand_over(self, now: float, sender: str, message: Struct) -> Iterator[Output]:
        for part in self._hearers.get(type(message), ()):
            if part not in self._failed:
                yield from self._attempt(now, part, partial(part.receive, now, sender, message))

    def _attempt(self, now: float, part: Part, work: Callable[[], Outputs]) -> Iterator[Output]:
        try:
            yield from self._through_link(now, work())
        except PluginError as error:
            self._failed.append(part)
            yield from self.fail(now, str(error))

    def _through_link(self, now: float, outputs: Outputs) -> Iterator[Output]:
        for message, to in outputs:
            if to == RECORD or not (
                isinstance(message, (MessageA, MessageC)) and self._link.holds(now, message, to)
            ):
                yield message, to

    def _next_event(self) -> float:
        return math.inf if self._start is None else self._start + self._timeline.next

    def _plan_wake(self, now: float) -> None:
        wake, held = min(self._next_event(), self._link.wake), None
        for part in self._parts:
            wake, held = min(wake, math.inf if part in self._failed else part.wake), held or part.held
            if part.halt is not None and self._halt is None:
                self._halt, self._next_progress = part.halt, now
        if held != self._held:
            self._held, self._next_progress = held, now
        self.wake = min(wake, self._next_progress)

    def _waiting_for(self, now: float) -> str | None:
        needs = ", ".join(need for part in self._parts if (need := part.waiting_for(now)))
        problem = (self._problem or "").rstrip(".")
        return f"{needs} ({problem})" if needs and problem not in needs else needs or None
