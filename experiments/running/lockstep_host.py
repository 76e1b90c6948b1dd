"""The lockstep host: every agent in one process, in virtual time, with messages that take none."""

from collections import deque
from collections.abc import Callable
from functools import cache
from pathlib import Path

from msgspec import Struct

from devices.agents.agent import Agent
from devices.agents.assembly import assemble
from devices.agents.part import BOARD, HOST, RECORD, RESOLUTION, Outputs
from experiments.running.director import Director
from experiments.running.lockstep_world import Simulator, VirtualLab
from testbed.bus.messages import Prepare
from testbed.bus.routes import CENTER, MOCAP, RUNNER, Router, peer_groups
from testbed.recording.record_kinds import Applied, DriveCommand
from testbed.schema.plan import Plan

Record = Callable[[str, float, Struct], None]


class Lockstep:
    """The same plan always gives the same records. `folder` is where the plan's calibration files are."""

    def __init__(self, plan: Plan, folder: Path, record: Record) -> None:
        self.now = 0.0
        self.surroundings = VirtualLab(plan, folder) if plan.ideal_sensors is None else Simulator(plan)
        self.agents: dict[str, Agent] = {}
        self._plan, self._folder, self._record = plan, folder, record
        ideal = {name: ["agent", "observer", "vehicle"] for name in plan.ideal_sensors or ()}
        router = Router(peer_groups(plan.devices) | ideal)
        self._hearers = cache(lambda name, kind, to: router.route(name, kind.__name__, to) or ())
        self._names = [CENTER, MOCAP, *plan.devices, *ideal]
        self._mail: deque[tuple[str, str, Struct]] = deque()
        self.director = Director(Prepare(plan.name, 0.0, plan), self._names)

    def step(self) -> None:
        """Go to the next moment at which anything is due: readings first, then the runner, then agents."""
        wake = self.director.wake if self.director.wake < self.surroundings.wake else self.surroundings.wake
        for agent in self.agents.values():
            if agent.wake < wake:
                wake = agent.wake
        if wake > self.now:
            self.now = round(wake * 1e6) / 1e6
        now = self.now
        due = now + RESOLUTION
        if self.surroundings.wake <= due:
            for name, reading in self.surroundings.advance(now):
                self._mail.append((HOST, name, reading))
            self._deliver_all()
        if self.director.wake <= due:
            self.act(RUNNER, self.director.tick(now))
            self._deliver_all()
        for name, agent in self.agents.items():
            if agent.wake <= due:
                self.act(name, agent.tick(now))
                self._deliver_all()

    def act(self, name: str, outputs: Outputs) -> None:
        """Record, drive and send as this peer's logic asks."""
        for message, to in outputs:
            if to == RECORD:
                self._record(name, self.now, message)
                if type(message) is Applied and isinstance(self.surroundings, VirtualLab):
                    self.surroundings.world.apply(message.event)
            elif to == BOARD:
                assert isinstance(message, DriveCommand)
                self.surroundings.drive(name, message)
            else:
                for hearer in self._hearers(name, type(message), to):
                    self._mail.append((name, hearer, message))

    def deliver(self, sender: str, name: str, message: Struct) -> None:
        """Hand over one message or reading."""
        if name in self.agents:
            self.act(name, self.agents[name].receive(self.now, sender, message))
        elif name == RUNNER:
            self.act(name, self.director.receive(self.now, sender, message))
        elif isinstance(message, Prepare):
            self.agents[name] = assemble(name, message, self.now, self._plan.devices.get(name), self._folder)

    def _deliver_all(self) -> None:
        mail, deliver = self._mail, self.deliver
        while mail:
            sender, name, message = mail.popleft()
            deliver(sender, name, message)
