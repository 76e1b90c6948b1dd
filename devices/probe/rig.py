"""Opens the drivers to be probed and, unless the backend is `hardware`, the virtual devices behind them."""

import select
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from devices.agents.peripherals import virtual_camera
from devices.drivers.guarded import EmulatedSensor
from devices.drivers.opening import open_drive, open_imu, open_poses, open_sensor, open_virtual_sensor
from devices.probe.feeds import CameraFeed, DriveFeed, Feed, ImuFeed, MocapFeed, SensorFeed
from devices.virtual.camera import VirtualCamera
from devices.virtual.wires import WiredWorld, wired_device, wired_optitrack
from devices.vision import open_camera
from devices.vision.live import LiveCamera
from testbed.errors import InputError
from testbed.lab.process_startup import read_configuration
from testbed.schema.inventory import Backend, Device, OptiTrack

LOOPBACK = "127.0.0.1"
TICK = 0.004


class Site(NamedTuple):
    """As much of the lab as this machine knows."""

    backend: Backend
    optitrack: OptiTrack | None
    devices: dict[str, Device]
    folder: Path


def read_site(inventory: Path | None, backend: Backend | None) -> Site:
    """From an inventory or, on a device, from its agent's `agent.json`."""
    if inventory is not None and inventory.name == "agent.json":
        own = read_configuration(inventory)
        return Site(backend or own.backend, own.optitrack, own.devices, own.folder)
    try:
        from testbed.lab.opening import open_lab
    except ImportError:
        raise InputError(
            "a device cannot read an inventory: give --inventory its agent's agent.json."
        ) from None
    lab = open_lab(inventory, backend)
    return Site(lab.backend, lab.inventory.optitrack, lab.inventory.devices, lab.folder)


class Rig(ExitStack):
    """The feeds of one probe. Leaving it closes them."""

    def __init__(self, site: Site) -> None:
        super().__init__()
        self.feeds: list[Feed] = []
        self._site = site
        self._filenos: Callable[[], list[int]] = list
        self._eyes: dict[str, VirtualCamera | EmulatedSensor] = {}
        self._world: WiredWorld | None = None
        self.camera: VirtualCamera | LiveCamera | None = None
        if site.backend != "hardware":
            self._world = WiredWorld(site.devices, LOOPBACK, time.monotonic())
            self.callback(self._world.close)

    def open_optitrack(self) -> None:
        """Add Motive's stream."""
        config = wired_optitrack(self._world.wires) if self._world else self._site.optitrack
        if config is None:
            raise InputError("only the hub reads OptiTrack: probe it there, with the inventory.")
        client = open_poses(config)
        self._filenos = client.filenos
        self._add(MocapFeed(client, self._site.devices))

    def open_device(self, name: str, only: str | None, detect: bool) -> None:
        """Add everything that is attached to a device, or one of its parts."""
        if name not in self._site.devices:
            raise InputError(
                f"there is no `{name}` to probe; name one of optitrack, {', '.join(self._site.devices)}."
            )
        device = self._site.devices[name]
        parts = [
            part
            for part in ("drive", "imu", "camera", "sensor")
            if getattr(device, part) and only in (None, part)
        ]
        if not parts:
            raise InputError(f"{name} has no {only or 'drive, imu, camera or sensor'} in the inventory.")
        if self._world:
            device = wired_device(name, device, self._world.wires, LOOPBACK)
        if "drive" in parts:
            self._add(DriveFeed(open_drive(device, name)))
        if "imu" in parts:
            self._add(ImuFeed(open_imu(device, name)))
        if "camera" in parts:
            self._open_camera(name, detect)
        if "sensor" in parts and self._world:
            self._eyes[name] = emulated = open_virtual_sensor(device, name, 0)
            self._add(SensorFeed(emulated))
        elif "sensor" in parts:
            self._add(SensorFeed(open_sensor(device, name)))

    def wait(self) -> float:
        """Let a moment pass, in which the virtual devices do their work, and give the time."""
        select.select(self._filenos() + (self._world.filenos() if self._world else []), [], [], TICK)
        if self._world:
            for scene, name in self._world.poll(time.monotonic()):
                if name in self._eyes:
                    self._eyes[name].expose(scene)
        return time.monotonic()

    def _open_camera(self, name: str, detect: bool) -> None:
        site, device = self._site, self._site.devices[name]
        if self._world:
            self.camera = self._eyes[name] = virtual_camera(name, device, site.devices, 0, site.folder)
        else:
            self.camera = open_camera(device, site.folder, detect)
        self._add(CameraFeed(self.camera))

    def _add(self, feed: Feed) -> None:
        self.feeds.append(feed)
        self.callback(feed.driver.close)
