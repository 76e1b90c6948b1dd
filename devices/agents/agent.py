"""One agent in one run: its parts, its share of the timeline, and its answers to the runner."""

import math
from collections.abc import Iterator

from msgspec import Struct

from devices.agents.link import Link
from devices.agents.part import ALL, RECORD, RESOLUTION, Output, Part
from devices.agents.timeline import Timeline
from devices.readings import PluginReport
from smc.messages import MessageA, MessageB, MessageC
from testbed.bus.messages import Cue, Halt, Held, Prepare, Progress, Start
from testbed.plugins import PluginError
from testbed.recording.record_kinds import Applied, Health, Joined

PROGRESS_PERIOD = 0.1
PROGRESS_SOONER, PROGRESS_LATER = 0.03, 0.005  # so that in a run it goes with a step, and costs no waking

_OWN = {MessageB, Cue, Health, PluginReport, Start}  # what the agent looks at before its parts do
_LINKED = {MessageA, MessageC}


class Agent:
    """A host calls `receive` for each input and `tick` at `wake`, and acts on what they yield."""

    def __init__(self, name: str, prepare: Prepare, parts: list[Part], now: float) -> None:
        self.name, self.run = name, prepare.run
        self.wake = self._next_progress = now
        self._parts = parts
        self._hearers = {
            kind: [part for part in parts if kind in part.hears] for p in parts for kind in p.hears
        }
        self._timeline = Timeline(name, prepare.plan)
        self._link = Link(f"{prepare.plan.seed}/{name}/link", prepare.plan.dt)
        self._next_event = math.inf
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
        parts = self._hearers.get(kind := type(message), ())
        if kind in _OWN:
            if isinstance(message, MessageB) and self._link.holds(now, message, sender):
                parts = ()
            elif isinstance(message, Cue) and message.run == self.run:
                self._timeline.hear(message)
                self._plan_event()
                self._next_progress = now
            elif isinstance(message, PluginReport):
                yield from ((values, RECORD) for values in message.values)
                yield from self.fail(now, message.failure) if message.failure else ()
            elif isinstance(message, Health):
                self._problem = message.problem
                yield message, RECORD
            elif isinstance(message, Start) and message.run == self.run and self._may_start():
                self._begin(now, message.start)
                self._next_progress = now
        for part in parts:
            try:
                for output in part.receive(now, sender, message):
                    if type(output[0]) not in _LINKED or self._passes(now, output):
                        yield output
            except PluginError as error:
                yield from self._retire(now, part, error)
        self._plan_wake(now)

    def tick(self, now: float) -> Iterator[Output]:
        """Do all that is due: events first, so that a step at an event's time sees it."""
        due = now + RESOLUTION
        if not self._joined:
            self._joined = True
            yield Joined(), RECORD
        while self._next_event <= due:
            event = self._timeline.take()
            self._plan_event()
            if event is None:
                continue
            self._link.apply(event)
            for part in self._parts:
                part.apply(now, event)
            yield Applied(event), RECORD
        for message, peer in self._link.release(now, due) if self._link.wake <= due else ():
            if isinstance(message, MessageB):
                yield from self._hand_over(now, peer, message)
            else:
                yield message, peer
        for part in self._parts:
            try:
                while part.wake <= due:
                    for output in part.tick(now):
                        if type(output[0]) not in _LINKED or self._passes(now, output):
                            yield output
            except PluginError as error:
                yield from self._retire(now, part, error)
        if self._next_progress <= due + (0.0 if self._start is None else PROGRESS_SOONER):
            self._next_progress = now + PROGRESS_PERIOD + (0.0 if self._start is None else PROGRESS_LATER)
            waiting_for = self._waiting_for(now)
            self._was_ready |= waiting_for is None
            cued = self._timeline.cued
            yield Progress(self.run, waiting_for, self._start, self._halt, self._held, cued, now), ALL
        self._plan_wake(now)

    def fail(self, now: float, why: str) -> list[Output]:
        """A plug-in has failed: stop this agent's car, and have the runner end the run."""
        halt = Halt("plugin", why)
        if self._halt is None or self._halt.cause != halt.cause:
            self._halt, self.wake, self._next_progress = halt, now, now
        return list(self._hand_over(now, self.name, halt))

    def _may_start(self) -> bool:
        return self._start is None and self._was_ready

    def _begin(self, now: float, start: float) -> None:
        self._start = start
        self._plan_event()
        for part in self._parts:
            part.begin(now, start)

    def _hand_over(self, now: float, sender: str, message: MessageB | Halt) -> Iterator[Output]:
        for part in self._hearers.get(type(message), ()):
            try:
                yield from part.receive(now, sender, message)
            except PluginError as error:
                yield from self._retire(now, part, error)

    def _retire(self, now: float, part: Part, error: PluginError) -> list[Output]:
        """A part whose plug-in has failed is called no more."""
        self._parts = [other for other in self._parts if other is not part]
        self._hearers = {kind: [p for p in parts if p is not part] for kind, parts in self._hearers.items()}
        return self.fail(now, str(error))

    def _passes(self, now: float, output: Output) -> bool:
        return output[1] == RECORD or not self._link.holds(now, *output)

    def _plan_event(self) -> None:
        self._next_event = math.inf if self._start is None else self._start + self._timeline.next

    def _plan_wake(self, now: float) -> None:
        """This runs after every input, so it makes no calls."""
        wake, held = self._link.wake if self._link.wake < self._next_event else self._next_event, None
        for part in self._parts:
            if part.wake < wake:
                wake = part.wake
            if part.held is not None and held is None:
                held = part.held
            if part.halt is not None and self._halt is None:
                self._halt, self._next_progress = part.halt, now
        if held != self._held:
            self._held, self._next_progress = held, now
        self.wake = wake if wake < self._next_progress else self._next_progress

    def _waiting_for(self, now: float) -> str | None:
        needs = ", ".join(need for part in self._parts if (need := part.waiting_for(now)))
        problem = (self._problem or "").rstrip(".")
        return f"{needs} ({problem})" if needs and problem not in needs else needs or None
