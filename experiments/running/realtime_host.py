"""The runner in real time: hosts the director on the bus, and collects the agents' records."""

import math
import time

from msgspec import Struct

from devices.agents.part import RECORD, Outputs
from experiments.planning.plan_size import plan_size
from experiments.running.director import Director
from experiments.running.lab_connection import Connection
from experiments.running.lockstep_host import Record
from experiments.storage.run_folder import kinds_recorded_by
from testbed.bus.knock import advice
from testbed.bus.messages import (
    Bound,
    Estop,
    Finish,
    Odometry,
    Prepare,
    Progress,
    Records,
    RecordsAck,
    Status,
    Truth,
)
from testbed.bus.peer import Bus
from testbed.bus.routes import BROKER, RUNNER
from testbed.cli import say
from testbed.errors import LabError
from testbed.lab.release import release_name
from testbed.recording.mcap_file import Recorder
from testbed.recording.record_kinds import Lost, Notice
from testbed.recording.spool import Intake
from testbed.schema.plan import Plan

BROKER_TIMEOUT = 20.0
DRAIN_PATIENCE = 3.0  # without any new record, after which the rest count as lost
DEPLOYED_PATIENCE = 10.0  # the same where a network lies between, which may be on its way back
SLOW_LINK = 1e6  # bytes a second


class RealTime:
    """One run on a connected lab. `record` takes the runner's own records, and `recorder` the agents'."""

    def __init__(
        self, run: str, plan: Plan, connection: Connection, recorder: Recorder, record: Record
    ) -> None:
        self.now = 0.0
        self._run, self._connection, self._recorder, self._record = run, connection, recorder, record
        self._bus = Bus(connection.access, [Status, Progress, Records, Truth, Odometry, Bound, Estop])
        self._epoch = self._await_broker()
        self._intakes: dict[tuple[str, str], Intake] = {}
        self._statuses: dict[str, Status] = {}
        self._last_record = 0.0
        self._plan, self._plan_takes = plan, plan_size(plan) / SLOW_LINK
        self._prepared: dict[tuple[str, str], float] = {}  # until when each agent's plan may be on its way
        self._over_tcp: set[str] = set()
        self.director = Director(Prepare(run, self._epoch, plan), connection.agents)

    def _await_broker(self) -> float:
        deadline = time.monotonic() + BROKER_TIMEOUT
        while not self._bus.synchronize(0.1):
            if (crash := self._connection.crash(BROKER)) or time.monotonic() > deadline:
                self._bus.close()
                raise LabError(crash or f"the bus did not answer within {BROKER_TIMEOUT:g} s.")
        return self._bus.clock.to_remote(time.monotonic())

    def step(self) -> None:
        """Wait for the next message or for the director's next moment, and deal with it."""
        for sender, message in self._bus.receive(self.director.wake - self._clock()):
            self._tick_if_due()
            self._hear(sender, message)
        self._tick_if_due()

    def act(self, name: str, outputs: Outputs) -> None:
        """Record and send as the director asks."""
        for message, to in outputs:
            if to == RECORD:
                self._record(name, self.now, message)
            elif not isinstance(message, Prepare) or self._may_prepare(to):
                self._bus.send(message, to)

    def _may_prepare(self, name: str) -> bool:
        """A plan goes to an agent that can take it, and not again while a long one may be on its way."""
        if (status := self._statuses.get(name)) is None or status.clock_offset is None:
            return False
        if self.now < self._prepared.get((name, status.boot), 0):
            return False
        self._prepared[name, status.boot] = self.now + self._plan_takes
        return True

    def finish(self, interruptions: list[str]) -> None:
        """Collect the records that agents still hold, count what never came, and leave the bus."""
        self._drain(interruptions)
        for name in self._outstanding():
            text = f"{name} did not confirm the end of the run, so its last records may be missing"
            self._record(RUNNER, self.now, Notice("warning", name, text))
        for (name, _), intake in self._intakes.items():
            if intake.made > intake.taken:
                self._record(RUNNER, self.now, Lost(name, intake.made - intake.taken))
        self._bus.close()

    def _drain(self, interruptions: list[str]) -> None:
        """Wait for as long as records keep coming, or until the user interrupts once more."""
        patience = DEPLOYED_PATIENCE if self._connection.deployed else DRAIN_PATIENCE
        self._last_record = self._clock()
        earlier, explain_at = len(interruptions), self.now + DRAIN_PATIENCE
        while (names := self._outstanding()) and self._clock() - self._last_record < patience:
            if len(interruptions) > earlier:
                return
            if self.now > explain_at:
                explain_at = math.inf
                say(f"Waiting for the last records of {', '.join(names)}. Ctrl-C gives them up.")
            self._recorder.flush()
            self._bus.send(Finish(self._run))
            until = self.now + 0.05
            while self._clock() < until:
                for sender, message in self._bus.receive(until - self.now):
                    self._hear(sender, message)

    def _outstanding(self) -> list[str]:
        return [
            name
            for name, status in self._statuses.items()
            if status.run == self._run
            and not (status.finished and self._intake(name, status.boot).next >= status.recorded)
        ]

    def _clock(self) -> float:
        self.now = max(self.now, round(self._bus.clock.to_remote(time.monotonic()) - self._epoch, 6))
        return self.now

    def _tick_if_due(self) -> None:
        if self.director.wake <= self._clock():
            if self.director.stage == "preparing" and (crash := self._connection.crash()):
                self.act(RUNNER, self.director.abort(self.now, crash, "unready"))
            self.act(RUNNER, self.director.tick(self.now))

    def _intake(self, name: str, boot: str) -> Intake:
        return self._intakes.setdefault((name, boot), Intake())

    def _hear(self, sender: str, message: Struct) -> None:
        if isinstance(message, Records):
            if message.run == self._run:
                self._take(sender, message)
            return
        if isinstance(message, Status):
            self._note(sender, message)
        self.act(RUNNER, self.director.receive(self.now, sender, message))

    def _take(self, sender: str, batch: Records) -> None:
        intake, allowed = self._intake(sender, batch.boot), kinds_recorded_by(sender, self._plan)
        for kind, when, data in intake.take(batch):
            if kind in allowed:
                self._recorder.add_encoded(sender, kind, when, data)
            self._last_record = self.now
        if intake.owes_answer(batch, self.now) or self.director.ended is not None:
            self._bus.send(RecordsAck(self._run, batch.boot, intake.next), sender)

    def _note(self, name: str, status: Status) -> None:
        if name not in self._statuses and self._connection.deployed:
            self._warn_if_stale(name, status)
        self._statuses[name] = status
        if status.udp_blocked and name not in self._over_tcp and self.director.stage != "preparing":
            self._advise_on_udp()
        if status.run == self._run:
            intake = self._intake(name, status.boot)
            intake.made = max(intake.made, status.recorded)

    def _advise_on_udp(self) -> None:
        """Not before every agent has answered, so that one warning names them all."""
        names = sorted(
            {name for name, status in self._statuses.items() if status.udp_blocked} - self._over_tcp
        )
        self._over_tcp.update(names)
        self._record(
            RUNNER, self.now, Notice("warning", "", advice(", ".join(names), self._connection.access.port))
        )

    def _warn_if_stale(self, name: str, status: Status) -> None:
        digests = {process.name: process.configuration.digest for process in self._connection.processes}
        current = {
            "release": status.release == release_name(),
            "configuration": status.configuration.partition("-")[0]
            == digests.get(name, "").partition("-")[0],
        }
        if stale := " and ".join(what for what, same in current.items() if not same):
            text = f"{name} is out of date in its {stale}; run `fab deploy`"
            self._record(RUNNER, self.now, Notice("warning", name, text))
