"""The runner's logic: start a run when all are ready, keep the cars' heartbeat while all is well, and end it.

Like an agent it does no I/O and reads no clock, so the real-time and the lockstep host run the same rules.
"""

import math
from collections.abc import Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from devices.agents.part import ALL, RECORD, Output, is_due
from devices.natnet.tracking import PLAYBACK, WRONG_AXIS
from devices.safety.lookout import Lookout
from devices.vision.camera_link import WARMING_UP
from experiments.running.holding import SILENCE, Holds
from experiments.running.reactions import Reactions, for_agents
from testbed.bus.messages import (
    Bound,
    Estop,
    Halt,
    Odometry,
    Prepare,
    Progress,
    Start,
    Status,
    Stop,
    Truth,
)
from testbed.bus.routes import MOCAP, WORLD
from testbed.recording.record_kinds import Cause, Ended, Notice, Started
from testbed.schema.inventory import USUAL_TIMEOUT

HEARTBEAT_PERIOD = 0.02
REPEAT_PERIOD = 0.1  # of whatever has not been acknowledged
READY_TIMEOUT = 20.0
WARM_UP_TIMEOUT = 180.0  # what that may grow to while a detector is still loading
FIRST_FRAME = 10.0  # after it has loaded
START_LEAD = 0.6
BRAKING_TIME = 1.5  # a car that still moves this long after it should have stopped is out of reach
TAIL = 0.2  # of ground truth after the last step
MOST_PROBLEMS = 5  # that are passed on from one agent
HOLD_HINT = "If such a gap is brief, `safety.hold` in the inventory lets the cars wait and drive on"

Stage = Literal["preparing", "starting", "running", "stopping", "done"]


class Director:
    """A host calls `receive` for each message and `tick` at `wake`, until `stage` is "done"."""

    def __init__(self, prepare: Prepare, agents: list[str]) -> None:
        self.stage: Stage = "preparing"
        self.wake = 0.0
        self.start: float | None = None
        self.ended: Ended | None = None
        self.releases: dict[str, str] = {}
        self._prepare, self._plan, self._run = for_agents(prepare), prepare.plan, prepare.run
        self._agents = agents
        self._safety, self._lookout = prepare.plan.safety, Lookout(prepare.plan)
        self._guard, self._silence = self._lookout.guard, self._safety.hub_timeout + SILENCE
        self._mocap_problem: str | None = None
        self._boots: dict[str, str] = {}
        self._progress: dict[str, Progress] = {}
        self._heard: dict[str, float] = {}
        self._holds = Holds(prepare.plan, self._lookout, self._progress, self._heard)
        self.reactions = Reactions(prepare, agents, self._progress)
        self._lost: set[str] = set()
        self._halted: set[str] = set()
        self._problems: dict[str, list[str]] = {}
        self._next_repeat = self._stopped_at = 0.0
        self._last_tick: float | None = None
        self._deadline = math.inf
        self._patience = READY_TIMEOUT  # how long the lab has been given in all

    def waiting(self, now: float) -> dict[str, str]:
        """What each agent that is not ready is waiting for."""
        needs = {}
        for name in self._agents:
            if name in self._progress and now - self._heard[name] < self._silence:
                needs[name] = self._progress[name].waiting_for
            elif name in self.releases and self._holds_back(name):
                continue
            else:
                needs[name] = "its clock to synchronize" if name in self.releases else "its agent to answer"
        if not needs.get(MOCAP):
            unseen = self._guard.unseen(now)
            needs[MOCAP] = f"the pose of {', '.join(unseen)}" if unseen else self._guard.before_start()
        return {name: need for name, need in needs.items() if need}

    def receive(self, now: float, sender: str, message: Struct) -> Iterator[Output]:
        """Take a message from the bus."""
        if self.stage == "running" and self.start is not None and isinstance(message, (Truth, Bound)):
            yield from self.reactions.hear(sender, message, self.start)
        match message:
            case Truth():
                if MOCAP in self._progress:  # before that, it would be an abandoned run's
                    self._lookout.see(message)
            case Odometry(run=self._run):
                self._lookout.hear(sender, message)
            case Status():
                yield from self._hear_status(now, sender, message)
            case Estop():
                yield from self.abort(now, f"emergency stop by {message.who}", "estop")
            case Progress(run=self._run):
                self._heard[sender] = now
                if message.time >= self._progress.get(sender, message).time:
                    self._progress[sender] = message
                if sender in self._lost:
                    self._lost.remove(sender)
                    yield Notice("back", sender, f"{sender} is back"), RECORD
                if message.halt is not None and sender not in self._halted:
                    self._halted.add(sender)
                    yield from self._hear_halt(now, sender, message.halt)

    def tick(self, now: float) -> Iterator[Output]:
        """Do what is due."""
        stalled = now - self._last_tick if self._last_tick is not None else 0.0
        self._last_tick, self.wake = now, now + HEARTBEAT_PERIOD
        if self.stage in ("starting", "running") and stalled >= self._safety.hub_timeout:
            reason = f"the runner stalled for {stalled:.1f} s, so the cars stopped"
            yield from self._hold(now, reason, since=now - stalled + self._safety.hub_timeout)
        if repeat := is_due(self._next_repeat, now):
            self._next_repeat = now + REPEAT_PERIOD
        if self.stage == "preparing":
            yield from self._get_ready(now, repeat)
        if self.stage == "starting":
            yield from self._count_down(now)
        if self.stage == "running":
            yield from self._watch(now, repeat)
        if self.stage == "stopping":
            yield from self._see_them_stop(now)
        elif self.stage != "done":
            yield self._holds.heartbeat(self._run, now), ALL

    def abort(self, now: float, reason: str, cause: Cause, disagreed: bool = False) -> Iterator[Output]:
        """Stop the cars and end the run early, unless it is ending already."""
        if self.ended is None:
            yield from self._end(now, Ended("aborted", reason, cause, disagreed))
            if cause in ("safety", "estop"):
                yield Notice("safety", "", reason), RECORD

    def _end(self, now: float, ended: Ended) -> Iterator[Output]:
        self.stage, self.ended, self._stopped_at = "stopping", ended, now
        yield Stop(self._run), ALL
        yield from self._holds.end(now)
        yield ended, RECORD

    def _holds_back(self, name: str) -> bool:
        """The virtual world goes first, because it moves the cars to their starting places."""
        return WORLD in self._agents and WORLD not in self._progress and name != WORLD

    def _get_ready(self, now: float, repeat: bool) -> Iterator[Output]:
        self._deadline = min(self._deadline, now + READY_TIMEOUT)
        for name in self._agents if repeat else ():
            if now - self._heard.get(name, -math.inf) > self._silence and not self._holds_back(name):
                yield self._prepare, name
        if not (waiting := self.waiting(now)):
            self.stage, dt = "starting", self._plan.dt
            self.start = round(math.ceil((now + START_LEAD) / dt) * dt, 6)
        elif now >= self._deadline:
            needs = "".join(f"\n  {name} is waiting for {need}" for name, need in waiting.items())
            yield from self.abort(now, f"the lab was not ready after {self._patience:g} s:{needs}", "unready")
        elif (
            self._deadline - now < FIRST_FRAME
            and self._patience < WARM_UP_TIMEOUT
            and any(WARMING_UP.rstrip(".") in need for need in waiting.values())
        ):
            self._deadline, self._patience = self._deadline + FIRST_FRAME, self._patience + FIRST_FRAME

    def _count_down(self, now: float) -> Iterator[Output]:
        assert self.start is not None
        silent = [name for name in self._agents if self._progress[name].start != self.start]
        if not silent:
            self.stage = "running"
            yield Started(self.start, dict(self.releases)), RECORD
        elif now >= self.start - REPEAT_PERIOD:
            yield from self.abort(now, f"{', '.join(silent)} did not acknowledge the start", "unready")
        else:
            yield from ((Start(self._run, self.start), name) for name in silent)

    def _watch(self, now: float, repeat: bool) -> Iterator[Output]:
        assert self.start is not None
        if is_due(self.start + self._plan.duration, now):
            yield from self._end(now, Ended("completed", None))
            return
        if danger := self._lookout.danger(now):
            reason, disagreed = danger
            yield from self.abort(now, reason, "safety", disagreed)
            return
        yield from self.reactions.remind(now - self.start)
        lost_truth = self._lost_truth(now)
        if trouble := self._holds.trouble(now, lost_truth):
            yield from self._hold(now, *trouble)
        if objection := (yield from self._holds.go_on(now, lost_truth)):
            yield from self.abort(now, objection, "safety")
        for name in self._agents if repeat and self.ended is None else ():
            if now - self._heard[name] > self._silence and name not in (MOCAP, *self._plan.targets):
                yield from self._miss(now, name)

    def _lost_truth(self, now: float) -> str | None:
        if (reason := self._lookout.lost_truth(now)) is None:
            return None
        if now - max(self._heard.values()) > min(2.5 * REPEAT_PERIOD, self._safety.truth_timeout):
            return f"the bus went silent, and with it there was {reason}"
        why = self._progress[MOCAP].waiting_for or self._mocap_problem
        return f"{reason} ({why.rstrip('.')})" if why else reason

    def _hold(self, now: float, reason: str, since: float) -> Iterator[Output]:
        """Ordinary trouble: have the cars wait if the lab allows that, and abort the run if not."""
        if not self._safety.hold or self.stage != "running":
            in_vain = self._safety.hold or PLAYBACK in reason or WRONG_AXIS in reason
            yield from self.abort(now, reason if in_vain else f"{reason}. {HOLD_HINT}", "safety")
        else:
            yield from self._holds.begin(since, reason)

    def _miss(self, now: float, name: str) -> Iterator[Output]:
        """The run needs its targets and ground truth. Any other agent may come back, if only to watch."""
        if name not in self._lost:
            self._lost.add(name)
            yield Notice("lost", name, f"{name} fell silent; the run carries on without it"), RECORD
        if now - self._heard[name] > self._safety.longest + BRAKING_TIME and name in self._guard.moving(now):
            speed = abs(self._guard.cars[name].velocity)
            yield from self.abort(
                now, f"{name} drove on at {speed:.2f} m/s after its agent fell silent", "safety"
            )
        else:
            yield replace(self._prepare, start=self.start), name

    def _hear_status(self, now: float, name: str, status: Status) -> Iterator[Output]:
        self.releases[name] = status.release
        restarted, self._boots[name] = self._boots.get(name, status.boot) != status.boot, status.boot
        self._mocap_problem = status.problem if name == MOCAP else self._mocap_problem
        if self.stage != "running":
            return
        if restarted and name in (MOCAP, *self._plan.targets):
            yield from self.abort(now, f"{name}'s agent fell silent and restarted", "safety")
        said = self._problems.get(name, [])
        if status.problem and status.problem not in said and len(said) < MOST_PROBLEMS:
            self._problems[name] = [*said, status.problem]  # a camera with no weights, say, holds nothing up
            yield Notice("warning", name, f"{name}: {status.problem}"), RECORD

    def _hear_halt(self, now: float, name: str, halt: Halt) -> Iterator[Output]:
        text = f"{name} stopped because {halt.text}" if halt.cause != "estop" else halt.text
        if halt.cause == "plugin":
            yield from self.abort(now, f"on {name}, {halt.text}", "plugin")
        elif name in self._plan.targets or halt.cause not in ("hub", "late"):
            hint = f". {HOLD_HINT}" if halt.cause == "hub" and not self._safety.hold else ""
            yield from self.abort(now, text + hint, "estop" if halt.cause == "estop" else "safety")
        elif self.ended is None:  # an observer that was lost for a while, and watches from where it stands
            yield Notice("warning", name, f"{text}; it will not drive again in this run"), RECORD
            yield from self._holds.park(name, halt.text)
        if halt.cause == "board":
            alarm = (
                f"{name}'s drive board is out of reach, so it may not have stopped. Cut its power if it moves"
            )
            yield Notice("alarm", name, alarm), RECORD

    def _see_them_stop(self, now: float) -> Iterator[Output]:
        yield Stop(self._run), ALL
        doubts = self._lookout.not_at_rest(now, self._stopped_at) if self.start is not None else {}
        if now - self._stopped_at < (BRAKING_TIME + self._safety.longest - USUAL_TIMEOUT if doubts else TAIL):
            return
        self.stage = "done"
        if doubts and now - max(self._heard.values()) > BRAKING_TIME:
            text = f"with the bus silent, nothing confirms the stop of {', '.join(doubts)}. Look at the cars"
            yield Notice("alarm", "", text), RECORD
            return
        for name, doubt in doubts.items():
            yield Notice("alarm", name, f"{name} {doubt}. Cut its power"), RECORD
