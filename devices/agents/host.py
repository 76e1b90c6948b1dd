"""The real-time host: gives an agent's logic the bus, its equipment and the timeline, run after run."""

import gc
import logging
import math
import os
import time
from collections.abc import Callable
from typing import Any, NoReturn

from msgspec import Struct
from msgspec.structs import replace

from devices.agents.agent import Agent
from devices.agents.assembly import assemble
from devices.agents.equipment import equip
from devices.agents.part import ALL, BOARD, HOST, RECORD, Outputs
from devices.agents.pilot import STOP
from devices.agents.vitals import Vitals
from devices.readings import Scene
from smc.checks import SmcError
from smc.messages import EndService, MessageA, MessageB, MessageC, Refusal
from testbed.bus import messages as m
from testbed.bus.peer import Bus
from testbed.errors import LabError
from testbed.garbage import YOUNG_OBJECTS
from testbed.lab.presence import Presence
from testbed.lab.process_startup import Configuration
from testbed.lab.release import release_name
from testbed.plugins.hangs import HangAlarm
from testbed.recording.record_kinds import Applied, DriveCommand, Estimate, Health, Served
from testbed.recording.spool import Spool

CHORES_SOONEST, CHORES_LATEST = 0.085, 0.1  # records and status go out this often
PROMPT = 0.02  # within which logic that is due is woken, unless the process was held up
STALE = 0.3  # a process that was frozen within a step must not undo its watchdog's stop on waking
OVERTAKEN = 1.0  # older requests are skipped, or a slow selector's queue would outlast its run by minutes
ABANDON_AFTER = 120.0  # beyond a run's duration, for a runner that never said that it was over
LOADING = 55.0  # more than any other call, since a plug-in may import a large library on a slow device

HEARS = (
    *(m.Prepare, m.Start, m.Cue, m.Heartbeat, m.Stop, m.Finish, m.Estop, m.RecordsAck, m.Look, m.Reserve),
    *(m.Truth, m.Fix, m.Beacon, m.Wires, Scene),
    *(MessageA, MessageB, MessageC, m.Offers, EndService, Refusal),
)

log = logging.getLogger(__name__)


class Host:
    """Each run gets new logic, so nothing carries over from the one before."""

    def __init__(self, configuration: Configuration) -> None:
        self._configuration, self._release = configuration, release_name()
        self._vitals, self._presence, self._alarm = Vitals(), Presence(), HangAlarm()
        self._equipment = equip(configuration)
        self._bus = Bus(configuration.access, HEARS)
        self._agent: Agent | None = None
        self._run: str | None = None
        self._spool = Spool("", "")
        self._epoch = self._time = self._chores_done = 0.0
        self._request: MessageA | None = None
        self._abandon_at = math.inf
        self._problem: str | None = None
        self._worked = False  # whether the logic was due in this turn

    def serve(self) -> NoReturn:
        """Work until a signal or an error ends the process, and then stop the car."""
        log.info("%s started, release %s", self._configuration.name, self._release)
        gc.freeze()  # a full collection over the imported modules would take most of a step
        gc.set_threshold(YOUNG_OBJECTS)
        try:
            with self._alarm:
                while True:
                    self._turn()
        finally:
            self._equipment.close()

    def _turn(self) -> None:
        """Waking costs a Pi more than most of the work, so what can be done a little early is."""
        now = time.monotonic()
        wait = min(self._equipment.wake, self._chores_done + CHORES_LATEST) - now
        if self._agent is not None:
            wait = min(wait, self._agent.wake - self._timeline(now))
        self._worked = False
        for sender, message in self._bus.receive(wait, self._equipment.filenos()):
            _HANDLERS.get(type(message), Host._feed)(self, sender, message)
            self._presence.heard(sender)
        if self._poll() and self._agent is not None:
            self._act(now := self._now(), self._agent.tick(now))
        now = time.monotonic()
        if now - self._chores_done >= (CHORES_LATEST if self._worked else CHORES_SOONEST):
            self._do_chores(now)

    def _poll(self) -> bool:
        """Say whether the logic is due. It then gets fresh readings first, as inputs of its own moment.

        The clock is read once, since a reading that was timed any later could set off a step without itself.
        """
        now, late = time.monotonic(), -math.inf
        if self._agent is not None:
            moment, wake = self._timeline(now), self._agent.wake
            late = moment - wake
            self._time = max(self._time, round(wake, 6) if 0 <= late < PROMPT else moment)
        self._worked |= (needed := 0 <= late < PROMPT)
        for message, to in self._equipment.poll(now, needed):
            if to == HOST:
                self._vitals.count(message)
                self._feed(HOST, self._restamped(message, self._epoch), self._time)
            elif self._bus.clock.ready:
                send = self._bus.post if self._agent is None else self._bus.send
                send(self._restamped(message) if isinstance(message, Scene) else message, to)
        return needed or (self._agent is not None and self._agent.wake <= self._time)

    def _timeline(self, now: float) -> float:
        return round(1e6 * (self._bus.clock.to_remote(now) - self._epoch)) / 1e6

    def _now(self) -> float:
        """A time to give the logic, which never steps back when the clock map is refined."""
        self._time = max(self._time, self._timeline(time.monotonic()))
        return self._time

    def _restamped(self, reading: Any, epoch: float = 0.0) -> Struct:
        moved: Struct = replace(reading, captured=self._bus.clock.to_remote(reading.captured) - epoch)
        return moved

    def _hear_prepare(self, _: str, prepare: m.Prepare) -> None:
        if prepare.run != self._run and self._bus.clock.is_fresh(time.monotonic()):
            self._begin(prepare)

    def _hear_finish(self, _: str, finish: m.Finish) -> None:
        if finish.run == self._run:
            self._end()

    def _hear_reserve(self, _: str, reserve: m.Reserve) -> None:
        self._presence.reserve(reserve.purpose)

    def _hear_ack(self, _: str, ack: m.RecordsAck) -> None:
        self._spool.acknowledge(ack, time.monotonic())
        if self._spool.behind:
            self._deliver_records()

    def _hear_world(self, _: str, word: m.Wires | Scene) -> None:
        if isinstance(word, Scene):
            word = replace(word, captured=self._bus.clock.to_local(word.captured))
        self._equipment.hear(word)

    def _hear_estop(self, sender: str, estop: m.Estop) -> None:
        self._equipment.drive(STOP)
        self._bus.send(m.Stopped(estop.who, self._equipment.board_problem))
        self._feed(sender, estop)

    def _hear_refusal(self, _: str, refusal: Refusal) -> None:
        log.warning("the SMC refused a message: %s", refusal.reason)

    def _hear_request(self, sender: str, request: MessageA) -> None:
        if self._agent is None or (now := self._now()) - request.time > OVERTAKEN:
            return
        began, recorded = time.perf_counter(), self._spool.recorded
        self._feed(sender, request, now)
        if self._spool.recorded > recorded:  # as a repeat is not
            self._spool.add(self._time, Served(time.perf_counter() - began))

    def _feed(self, sender: str, message: Struct, now: float | None = None) -> None:
        if self._agent is None:
            return
        if now is None:
            moment = self._timeline(time.monotonic())
            if 0 <= moment - self._agent.wake < PROMPT:  # any input sets off a step
                self._poll()
            now = self._time = max(self._time, moment)
        self._act(now, self._agent.receive(now, sender, message))

    def _act(self, now: float, outputs: Outputs) -> None:
        asked: float | None = None
        for message, to in outputs:
            if to == RECORD:
                self._spool.add(now, message)
                if isinstance(message, Applied):
                    self._equipment.apply(message.event)
                elif isinstance(message, Estimate):
                    self._equipment.publish(message, now - message.time)
            elif to == BOARD:
                assert isinstance(message, DriveCommand)
                if not (message.speed or message.steering) or self._timeline(time.monotonic()) - now < STALE:
                    self._equipment.drive(message)
            elif isinstance(message, (MessageA, MessageB)):
                if isinstance(message, MessageA) and message is not self._request:
                    asked, self._request = self._now(), message
                self._bus.send(message, to)
            else:
                self._bus.post(message, to)
        if asked is not None and self._request:  # the logic cannot know how long its own work took
            self._feed(HOST, self._request, asked)

    def _begin(self, prepare: m.Prepare) -> None:
        self._end()
        name, folder = self._configuration.name, self._configuration.folder
        log.info("preparing for %s", prepare.run)
        self._alarm.postpone(LOADING)
        self._equipment.begin(prepare.run, prepare.plan)
        self._epoch, self._time = prepare.epoch, 0.0
        try:
            self._agent = assemble(name, prepare, self._now(), self._configuration.devices.get(name), folder)
        except (LabError, SmcError) as error:
            self._bus.send(m.Progress(prepare.run, f"this to be put right: {error}", None))
            self._equipment.end()
            return
        self._run, self._spool = prepare.run, Spool(prepare.run, self._vitals.boot)
        self._abandon_at = time.monotonic() + prepare.plan.duration + ABANDON_AFTER

    def _end(self) -> None:
        if self._agent is not None:
            log.info("finished %s", self._run)
            self._agent, self._chores_done = None, 0.0
            self._equipment.end()

    def _look(self, _: str, __: m.Look) -> None:
        try:
            if (seen := self._equipment.look()) is not None:
                self._bus.send(self._restamped(seen), ALL)
        except LabError as error:
            log.warning("%s", error)

    def _deliver_records(self) -> None:
        if (batch := self._spool.batch(time.monotonic())) is not None:
            self._bus.send(batch)

    def _do_chores(self, now: float) -> None:
        self._chores_done = now
        self._alarm.postpone()
        clock, problem, memory = self._bus.clock, self._equipment.problem, self._vitals.memory
        self._presence.update(self._run if self._agent else None, clock.is_fresh(now), problem)
        if problem != self._problem:
            self._problem = problem
            log.log(logging.WARNING if problem else logging.INFO, "%s", problem or "the equipment works")
        self._feed(HOST, Health(min(clock.uncertainty(now), ABANDON_AFTER), memory, problem))
        if now >= self._abandon_at:
            self._end()
        else:
            self._deliver_records()
        status = m.Status(
            boot=self._vitals.boot,
            pid=os.getpid(),
            release=self._release,
            configuration=self._configuration.digest,
            uptime=now - self._vitals.started,
            memory=memory,
            clock_offset=clock.to_remote(now) - now if clock.ready else None,
            clock_uncertainty=clock.uncertainty(now) if clock.ready else None,
            rates=self._vitals.rates(now),
            voltage=self._vitals.voltage,
            problem=problem,
            bodies=self._equipment.bodies,
            run=self._run,
            finished=self._agent is None,
            recorded=self._spool.recorded,
            udp_blocked=self._bus.blocked,
        )
        self._bus.post(status)


_HANDLERS: dict[type, Callable[[Host, str, Any], None]] = {
    m.Prepare: Host._hear_prepare,
    m.Finish: Host._hear_finish,
    m.Reserve: Host._hear_reserve,
    m.RecordsAck: Host._hear_ack,
    m.Wires: Host._hear_world,
    Scene: Host._hear_world,
    m.Look: Host._look,
    m.Estop: Host._hear_estop,
    Refusal: Host._hear_refusal,
    MessageA: Host._hear_request,
}
"""Any other message goes straight to the logic."""
