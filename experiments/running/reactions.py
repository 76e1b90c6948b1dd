"""The runner's side of `when:`: judge each condition, and see that what fires reaches its agent.

The runner alone hears both ground truth and the targets' bounds. An agent is told only of a change to itself.
"""

from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from devices.agents.part import RECORD, Output
from devices.agents.timeline import is_for
from testbed.bus.messages import Bound, Cue, Prepare, Progress, Truth
from testbed.recording.record_kinds import Fired, Notice
from testbed.schema.events import Event
from testbed.schema.triggers import Trigger, Watch

MOST_IN_A_CUE = 4  # so that it fits a datagram
OVERDUE = 1.0  # seconds after its firing, at which an event that no agent has confirmed is reported


def for_agents(prepare: Prepare) -> Prepare:
    """The plan without its triggers, so that a target that is cued cannot look up where it is."""
    watched = sorted({trigger.car for trigger in prepare.plan.triggers if trigger.when.on_bound})
    return replace(prepare, plan=replace(prepare.plan, triggers=[]), report_bounds=watched)


class Reactions:
    """`progress` is the director's own record of what each agent last said."""

    def __init__(self, prepare: Prepare, agents: list[str], progress: Mapping[str, Progress]) -> None:
        self._run, self._plan, self._progress = prepare.run, prepare.plan, progress
        self._watches = [(trigger, Watch(trigger.when)) for trigger in prepare.plan.triggers]
        self._cued: dict[str, list[Event]] = {name: [] for name in agents}
        self._newest: dict[str, float] = {}
        self._reported: set[str] = set()
        self.phases: list[Event] = []  # those that have fired

    def hear(self, sender: str, message: Truth | Bound, start: float) -> Iterator[Output]:
        """Fire what this makes true. What is true of a car that waits for the start fires at time zero."""
        if not self._watches:
            return
        time = message.captured if isinstance(message, Truth) else message.time
        at = round(max(time - start, 0.0), 6)
        if time < self._newest.get(sender, time) or at >= self._plan.duration:
            return
        self._newest[sender] = time  # a datagram that was overtaken would undo a firing
        for trigger, watch in self._watches:
            if isinstance(message, Bound):
                risen = sender == trigger.car and watch.at_bound(message.position)
            else:
                pose = message.cars.get(trigger.car)
                risen = pose is not None and watch.at_place(*pose.position[:2])
            if risen:
                yield from self._fire(trigger, at)

    def remind(self, elapsed: float) -> Iterator[Output]:
        """Repeat every cue that has not been confirmed."""
        for name in self._cued if self._watches else ():
            for cue in self._cue(name):
                yield cue, name
                late = elapsed - cue.events[0].at > OVERDUE + self._plan.safety.hold
                if late and name not in self._reported:
                    self._reported.add(name)
                    text = (
                        f"{name} has not confirmed the event that fired at {cue.events[0].at:.2f} s, so it "
                        "takes effect later than the report shows, if at all"
                    )
                    yield Notice("warning", name, text), RECORD

    def _fire(self, trigger: Trigger, at: float) -> Iterator[Output]:
        events = [replace(event, at=at) for event in trigger.events]
        yield Fired(at, trigger.car, trigger.when, events), RECORD
        self.phases += [event for event in events if event.phase]
        for name, cued in self._cued.items():
            if own := [event for event in events if is_for(event, name)]:
                cued += own
                yield from ((cue, name) for cue in self._cue(name))

    def _cue(self, name: str) -> Iterator[Cue]:
        first = self._progress[name].cued
        if events := self._cued[name][first : first + MOST_IN_A_CUE]:
            yield Cue(self._run, first, events)
