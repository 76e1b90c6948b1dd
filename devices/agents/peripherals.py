"""A device's drivers, polled as one. The real-time and the lockstep host both use this."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from msgspec import Struct

from devices.drivers import Drive, Imu
from devices.drivers.guarded import EmulatedSensor, Guarded, GuardedSensor
from devices.readings import Scene, Sightings
from devices.virtual.camera import VirtualCamera, open_virtual_camera
from testbed.lab.calibration_files import camera_pose
from testbed.recording.record_kinds import DriveCommand
from testbed.recording.snapshot import Snapshot
from testbed.schema.inventory import Device


class Camera(Protocol):
    """A real or a virtual camera, with its detector."""

    problem: str | None

    def poll(self, now: float) -> list[Sightings]: ...
    def snapshot(self) -> Snapshot | None: ...
    def close(self) -> None: ...


@dataclass
class Peripherals:
    """Whichever of a drive, an IMU, a camera and a sensor the device has."""

    board: Drive | None = None
    imu: Imu | None = None
    camera: Camera | None = None
    snapshots: float | None = None  # seconds between images
    sensor: GuardedSensor | None = None
    _next_snapshot: float = -math.inf

    @property
    def problem(self) -> str | None:
        """What is wrong with them, with the fix."""
        drivers = (self.board, self.imu, self.camera, self.sensor)
        problems = dict.fromkeys(driver.problem for driver in drivers if driver)
        return " ".join(filter(None, problems)) or None

    def poll(self, now: float) -> list[Struct]:
        """Every reading that has arrived."""
        readings: list[Struct] = []
        for driver in (self.board, self.imu, self.camera, self.sensor):
            if driver is not None:
                readings += driver.poll(now)
                if isinstance(driver, Guarded):
                    readings += driver.reports(now)
        if (
            self.camera
            and self.snapshots
            and now >= self._next_snapshot
            and (image := self.camera.snapshot())
        ):
            self._next_snapshot = now + self.snapshots
            readings.append(image)
        return readings

    def expose(self, scene: Scene) -> None:
        """Show the truth to a virtual camera or sensor."""
        for eye in (self.camera, self.sensor):
            if isinstance(eye, (VirtualCamera, EmulatedSensor)):
                eye.expose(scene)

    def drive(self, command: DriveCommand) -> None:
        """Pass a command to the board. Standing with straight wheels is sent as the board's own stop."""
        if self.board is not None and (command.speed or command.steering):
            self.board.command(command.speed, command.steering)
        elif self.board is not None:
            self.board.stop()

    def close(self) -> None:
        """Stop the car and release everything."""
        for driver in (self.board, self.imu, self.camera, self.sensor):
            if driver is not None:
                driver.close()
        self.board = self.imu = self.camera = self.sensor = None


def virtual_camera(
    name: str, installed: Device, devices: dict[str, Device], seed: int, folder: Path
) -> VirtualCamera:
    """A device's virtual camera, where it really is: a calibration changes only what the lab believes."""
    assert installed.camera is not None
    placement = devices[name].virtual.camera.true_pose or installed.camera.pose or installed.camera.mount
    true_pose = placement.optical() if placement else camera_pose(installed, folder)[0]
    return open_virtual_camera(name, devices, true_pose, seed, folder)
