"""OptiTrack: frames from Motive's NatNet stream, and the cars' poses in them."""

from typing import Protocol

from devices.natnet.tracking import Tracker
from devices.readings import MocapFrame
from testbed.plugins.kinds import POSE_SOURCE
from testbed.plugins.plugin import Plugin
from testbed.schema.inventory import OptiTrack

__all__ = ["Mocap", "Tracker", "open_optitrack"]


class Mocap(Protocol):
    """A connection to Motive that looks after itself and never blocks."""

    bodies: dict[int, str]  # names by id, as Motive lists them

    @property
    def problem(self) -> str | None:
        """Why no frames come, with the fix, or None."""

    def filenos(self) -> list[int]:
        """What to wait on between polls, for at most 20 ms."""

    def poll(self, now: float) -> list[MocapFrame]:
        """The frames that have arrived, with z up, stamped at mid-exposure on the clock of `now`."""

    def start_take(self, name: str) -> None:
        """Have Motive record a take."""

    def stop_take(self) -> None:
        """End that take."""

    def close(self) -> None:
        """Disconnect."""


def open_optitrack(config: OptiTrack) -> Mocap:
    """The driver that the inventory names. It returns at once, whether or not Motive is there."""
    client: Mocap = Plugin.of_inventory(POSE_SOURCE, config.driver, config.options).bound(1)(config)
    return client
