"""One agent in one run: its parts, its share of the timeline, and its answers to the runner."""

import math
from collections.abc import Callable, Iterator
from typing import Any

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

_LINKED = {MessageA, MessageC}


class Agent:
    """A host calls `receive` for each input and `tick` at `wake`, and acts on what they yield."""

    def __init__(self, name: str, prepare: Prepare, parts: list[Part], now: float) -> None:
        self.name, self.run = name, prepare.run
        self.wake = self._next_progress = now
        self._employ(parts)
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
            return self._catch_up(now, sender, message)
        return _HANDLERS.get(type(message), Agent._call)(self, now, sender, message)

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
                yield from self._call(now, peer, message)
            else:
                yield message, peer
        yield from self._call(now, self.name, None)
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
        return list(self._call(now, self.name, halt))

    def _catch_up(self, now: float, sender: str, message: Struct) -> Iterator[Output]:
        yield from self.tick(now)
        yield from _HANDLERS.get(type(message), Agent._call)(self, now, sender, message)

    def _hear_answer(self, now: float, sender: str, answer: MessageB) -> Iterator[Output]:
        if not self._link.holds(now, answer, sender):
            return self._call(now, sender, answer)
        self._plan_wake(now)
        return iter(())

    def _hear_cue(self, now: float, sender: str, cue: Cue) -> Iterator[Output]:
        if cue.run == self.run:
            self._timeline.hear(cue)
            self._plan_event()
            self._next_progress = now
        return self._call(now, sender, cue)

    def _hear_health(self, now: float, sender: str, health: Health) -> Iterator[Output]:
        self._problem = health.problem
        yield health, RECORD
        yield from self._call(now, sender, health)

    def _hear_report(self, now: float, sender: str, report: PluginReport) -> Iterator[Output]:
        yield from ((values, RECORD) for values in report.values)
        yield from self.fail(now, report.failure) if report.failure else ()
        yield from self._call(now, sender, report)

    def _hear_start(self, now: float, sender: str, start: Start) -> Iterator[Output]:
        if start.run == self.run and self._start is None and self._was_ready:
            self._begin(now, start.start)
            self._next_progress = now
        return self._call(now, sender, start)

    def _begin(self, now: float, start: float) -> None:
        self._start = start
        self._plan_event()
        for part in self._parts:
            part.begin(now, start)

    def _employ(self, parts: list[Part]) -> None:
        self._parts = parts
        kinds = {kind for part in parts for kind in part.hears}
        self._hearers = {kind: [part for part in parts if kind in part.hears] for kind in kinds}
        self._drivers = self._hearers.get(Halt, [])

    def _call(self, now: float, sender: str, message: Struct | None) -> Iterator[Output]:
        """Give a message to the parts that hear it or, with none, tick those that are due."""
        for part in self._parts if message is None else self._hearers.get(type(message), ()):
            if message is None and part.wake > now + RESOLUTION:
                continue
            try:
                for output in _ticks(part, now) if message is None else part.receive(now, sender, message):
                    sent, to = output
                    if to == RECORD or type(sent) not in _LINKED or not self._link.holds(now, sent, to):
                        yield output
            except PluginError as error:  # that part is called no more
                self._employ([other for other in self._parts if other is not part])
                yield from self.fail(now, str(error))
        self._plan_wake(now)

    def _plan_event(self) -> None:
        self._next_event = math.inf if self._start is None else self._start + self._timeline.next

    def _plan_wake(self, now: float) -> None:
        """This runs after every input, so it makes no calls."""
        wake, held = self._link.wake if self._link.wake < self._next_event else self._next_event, None
        for part in self._parts:
            if part.wake < wake:
                wake = part.wake
        for part in self._drivers:
            if part.held is not None and held is None:
                held = part.held
            if part.halt is not None and self._halt is None:
                self._halt, self._next_progress = part.halt, now
        if held != self._held:
            self._held, self._next_progress = held, now
        self.wake = wake if wake < self._next_progress else self._next_progress

    def _waiting_for(self, now: float) -> str | None:
        if not (needs := ", ".join([need for part in self._parts if (need := part.waiting_for(now))])):
            return None
        problem = (self._problem or "").rstrip(".")
        return needs if problem in needs else f"{needs} ({problem})"


_HANDLERS: dict[type, Callable[[Agent, float, str, Any], Iterator[Output]]] = {
    MessageB: Agent._hear_answer,
    Cue: Agent._hear_cue,
    Health: Agent._hear_health,
    PluginReport: Agent._hear_report,
    Start: Agent._hear_start,
}
"""For what the agent looks at before its parts do."""


def _ticks(part: Part, now: float) -> Iterator[Output]:
    while part.wake <= now + RESOLUTION:
        yield from part.tick(now)
