"""Which equipment each real-time agent gets, and that of the hub's agents."""

import time
from collections.abc import Iterable

from msgspec import Struct

from devices.agents.attachments import POLL_PERIOD, Attachments
from devices.agents.part import ALL, HOST, Output
from devices.agents.wiring import NO_WORLD, Equipment
from devices.drivers import PoseSource
from devices.drivers.guarded import Guarded
from devices.drivers.opening import open_poses
from devices.readings import MocapFrame, Scene
from devices.virtual.wires import WiredWorld, wired_optitrack
from testbed.bus.messages import Wires
from testbed.bus.routes import MOCAP, WORLD
from testbed.lab.process_startup import Configuration
from testbed.schema.events import Event
from testbed.schema.plan import Plan

WIRES_PERIOD = 0.5


class MotiveLink(Equipment):
    """The connection to the lab's pose source, or to the virtual Motive."""

    def __init__(self, configuration: Configuration) -> None:
        assert configuration.optitrack is not None
        hardware = configuration.backend == "hardware"
        self._client: PoseSource | None = open_poses(configuration.optitrack) if hardware else None
        self._takes = hardware and configuration.optitrack.record_takes
        self._port: int | None = None
        self._newest: MocapFrame | None = None

    @property
    def problem(self) -> str | None:
        return self._client.problem if self._client else NO_WORLD

    @property
    def bodies(self) -> dict[int, str]:
        return self._client.bodies if self._client else {}

    def filenos(self) -> list[int]:
        return self._client.filenos() if self._client else []

    def poll(self, now: float, needed: bool = False) -> Iterable[Output]:
        self.wake = now + 2 * POLL_PERIOD
        for frame in self._client.poll(now) if self._client else ():
            self._newest = frame
            yield frame, HOST
        if isinstance(self._client, Guarded):
            yield from ((report, HOST) for report in self._client.reports(now))

    def hear(self, message: Wires | Scene) -> None:
        if isinstance(message, Wires) and message.motive != self._port:
            self.close()
            self._port, self._client = message.motive, open_poses(wired_optitrack(message))

    def look(self) -> Struct | None:
        return self._newest

    def begin(self, run: str, plan: Plan) -> None:
        if self._takes and self._client:
            self._client.start_take(run)

    def end(self) -> None:
        if self._takes and self._client:
            self._client.stop_take()

    def close(self) -> None:
        if self._client is not None:
            self._client.close()


class VirtualLab(Equipment):
    """The virtual world, which tells the other agents where its wires end."""

    def __init__(self, configuration: Configuration) -> None:
        self._lab = WiredWorld(configuration.devices, configuration.listen, time.monotonic())
        self.wake = self._next_wires = 0.0

    def filenos(self) -> list[int]:
        return self._lab.filenos()

    def poll(self, now: float, needed: bool = False) -> Iterable[Output]:
        yield from self._lab.poll(now)
        self.wake = self._lab.world.wake
        if now >= self._next_wires:
            self._next_wires = now + WIRES_PERIOD
            yield self._lab.wires, ALL

    def begin(self, run: str, plan: Plan) -> None:
        self._lab.reset(plan, time.monotonic())

    def apply(self, event: Event) -> None:
        self._lab.world.apply(event)

    def close(self) -> None:
        self._lab.close()


def equip(configuration: Configuration) -> Equipment:
    """The equipment of the agent with this configuration."""
    if configuration.name == WORLD:
        return VirtualLab(configuration)
    if configuration.name == MOCAP:
        return MotiveLink(configuration)
    return Attachments(configuration) if configuration.devices else Equipment()
