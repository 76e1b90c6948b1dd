"""The drivers' protocols. Each is built from its entry in the inventory, with its `options` by name.

No method may block. Readings are stamped on the clock of `now`. A plug-in may leave out `problem`, `close`,
and whatever else is called optional here.
"""

from collections.abc import Sequence
from typing import Protocol

from devices.readings import DriveReading, ImuReading, MocapFrame, Observation, Scene


class Driver(Protocol):
    """What all have in common."""

    @property
    def problem(self) -> str | None:
        """Why no readings come, with the fix, or None."""

    def close(self) -> None:
        """Release everything."""


class PoseSource(Driver, Protocol):
    """Ground truth. Built from the inventory's `optitrack` block, on the hub."""

    @property
    def bodies(self) -> dict[int, str]:
        """Optional: names by id."""

    def poll(self, now: float) -> Sequence[MocapFrame]:
        """The frames that have arrived, with z up. Each lists every body, a silent one as not `tracked`."""

    def filenos(self) -> list[int]:
        """Optional: what to wait on between polls, for at most 20 ms."""

    def start_take(self, name: str) -> None:
        """Optional: with `record_takes`, a run begins."""

    def stop_take(self) -> None:
        """Optional: it has ended."""


class Standby(Protocol):
    """The watchdog's own way to stop a car, in its own process, with the agent dead or frozen.

    One that takes time to connect has a `problem`: why a stop would not arrive now. A run waits for that.
    """

    def stop(self) -> bool:
        """Stop the car, and say whether the command left this machine. If not, it is called again."""


class Drive(Driver, Protocol):
    """A car's motor and steering. Built from the device.

    The watchdog makes a second instance as it starts, and keeps it to call `stop`. Where two cannot exist at
    once, give the class a static method `standby(device, **options)` that makes a `Standby` instead.
    A drive that finds it can no longer stop its car sets `unstopped`, and the watchdog then does so at once.
    """

    def command(self, speed: float, steering: float) -> None:
        """Both are within the car's limits. A differential car's `steering` is its turn rate."""

    def stop(self) -> None:
        """Bring the car to rest."""

    def poll(self, now: float) -> Sequence[DriveReading]:
        """The car's sign of life, due within 0.3 s. A drive that knows no speed leaves that out."""


class Imu(Driver, Protocol):
    """A car's yaw. Built from the device."""

    def poll(self, now: float) -> Sequence[ImuReading]:
        """The readings that have arrived. `yaw_sign` is applied afterwards."""


class Sensor(Driver, Protocol):
    """Ready measurements on `hardware`, which its agent offers to the SMC. Built from the device."""

    def poll(self, now: float) -> Sequence[Observation]:
        """The measurements that have arrived."""


class VirtualSensor(Protocol):
    """The same on `virtual` and `bench`, built anew for each run. One class may be both."""

    def sense(self, scene: Scene) -> Sequence[Observation]:
        """What it would measure of the cars in these true poses. Called `sensor.rate` times a second."""
