"""The kinds of plug-in. Those of a scenario are declared beside their protocols, in `devices`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from testbed.errors import LabError


class PluginError(LabError):
    """A plug-in cannot be found or loaded, has raised, or has returned nonsense."""


class Signalled(SystemExit):
    """How a signal ends one of our processes. Any other exit from within a plug-in is its failure."""


class Kind(NamedTuple):
    """A place where code is plugged in."""

    name: str
    built_in: Mapping[str, Any]  # classes and functions, or MODULE:NAME as an entry point has it
    needs: tuple[str, ...]  # what every instance must have
    per_run: bool = True  # false for a driver, which lives as long as its agent
    takes: tuple[str, ...] = ("device",)  # what it is given by position

    @property
    def group(self) -> str:
        """The entry points by which installed packages add to it."""
        return f"smc_testbed.{self.name.replace(' ', '_')}s"


# The inventory's kinds are here, by name, so that a lab can be checked and deployed with no driver loaded.
POSE_SOURCE = Kind(
    "pose source",
    {
        "natnet": "devices.natnet.client:NatNetClient",
        "natnetclient": "devices.natnet.legacy:LegacyClient",
        "ros2": "devices.ros2.poses:RosPoses",
    },
    ("poll",),
    per_run=False,
    takes=("optitrack",),
)
DRIVE = Kind(
    "drive",
    {
        "kmc": "devices.uart.kmc:Kmc",
        "twist": "devices.uart.twist:Twist",
        "vesc": "devices.uart.vesc:Vesc",
        "ros2": "devices.ros2.drive:RosDrive",
    },
    ("poll", "command", "stop"),
    per_run=False,
)
IMU = Kind(
    "imu",
    {
        "bno08x-rvc": "devices.uart.imus:Bno08xRvc",
        "witmotion": "devices.uart.imus:WitMotion",
        "ros2": "devices.ros2.sensors:RosImu",
    },
    ("poll",),
    per_run=False,
)
SENSOR = Kind(
    "sensor", {"range": "devices.drivers.ranging:Range", "ros2": "devices.ros2.sensors:RosSensor"}, ()
)
