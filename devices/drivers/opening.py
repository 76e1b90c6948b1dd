"""Opens the drivers that the inventory names. All but our own codecs and NatNet clients are guarded."""

import logging
from collections.abc import Callable
from functools import partial

from devices.drivers.guarded import EmulatedSensor, GuardedDrive, GuardedImu, GuardedPoses, GuardedSensor
from devices.drivers.protocols import Drive, Imu, PoseSource
from devices.natnet import open_optitrack
from devices.uart import boards
from devices.uart.link import Link
from devices.uart.registry import drive_plugin, imu_plugin, is_codec
from testbed.bus.routes import MOCAP
from testbed.errors import InputError, LabError
from testbed.plugins import Context
from testbed.plugins.kinds import POSE_SOURCE, SENSOR
from testbed.plugins.plugin import Plugin
from testbed.schema import inventory
from testbed.schema.inventory import Device, OptiTrack

log = logging.getLogger(__name__)


def open_poses(config: OptiTrack) -> PoseSource:
    """The lab's ground truth. It returns at once, whether or not that is there."""
    plugin = Plugin.of_inventory(POSE_SOURCE, config.driver, config.options, Context(POSE_SOURCE.name, MOCAP))
    if plugin.is_built_in and plugin.code.__module__.startswith("devices.natnet."):
        return open_optitrack(config)
    return GuardedPoses(plugin, plugin.build(config))


def open_drive(device: Device, name: str = "", link: Link | None = None) -> Drive:
    """The device's drive. A codec goes on `link`, or else on its port."""
    plugin = drive_plugin(device, name)
    if not is_codec(plugin):
        return GuardedDrive(plugin, plugin.build(device))
    _require_port(plugin, device.drive)
    if plugin.is_built_in:
        return boards.open_drive(device, link, plugin)
    return GuardedDrive(plugin, plugin.run(boards.open_drive, device, link, plugin))


def open_imu(device: Device, name: str = "", link: Link | None = None) -> Imu:
    """The device's IMU, likewise."""
    plugin = imu_plugin(device, name)
    if is_codec(plugin):
        _require_port(plugin, device.imu)
        board = boards.open_imu(device, link, plugin)
        return board if plugin.is_built_in else GuardedImu(plugin, board)
    imu = GuardedImu(plugin, plugin.build(device))
    imu.sign = (device.imu and device.imu.yaw_sign) or 1
    return imu


def open_sensor(device: Device, name: str) -> GuardedSensor:
    """The device's real sensor."""
    plugin = sensor_plugin(device, name, 0, real=True)
    return GuardedSensor(plugin, plugin.build(device))


def open_virtual_sensor(device: Device, name: str, seed: int) -> EmulatedSensor:
    """Its stand-in, for one run."""
    plugin = sensor_plugin(device, name, seed, real=False)
    return EmulatedSensor(plugin, plugin.build(device))


def sensor_plugin(device: Device, name: str, seed: int, real: bool) -> Plugin:
    """The code of the device's sensor, if that is fit for the backend and takes its options."""
    assert device.sensor is not None
    context = Context(SENSOR.name, name, device, seed)
    plugin = Plugin.of_inventory(SENSOR, device.sensor.kind, device.sensor.options, context)
    method, other = ("poll", "`virtual` and `bench`") if real else ("sense", "`hardware`")
    if not hasattr(plugin.code, method):
        raise InputError(f"{name}: {plugin} has no `{method}`, so it runs only on {other}.")
    plugin.bound(1)
    return plugin


def standby(device: Device) -> tuple[Callable[[], bool], Callable[[], str | None] | None]:
    """For the watchdog: a stop that says whether it was sent, and any way to ask why it would not be."""
    plugin, problem = drive_plugin(device), None
    if is_codec(plugin):
        import serial  # noqa: F401  # now, and not when the car must stop

        stop = partial(boards.stop_now, device, plugin)
    else:
        is_own = hasattr(plugin.code, "standby")  # a second drive is never polled, so its problem is stale
        plugin.code = plugin.code.standby if is_own else plugin.code
        stop = (second := plugin.run(plugin.bound(1), device)).stop
        if is_own and hasattr(second, "problem"):
            problem = partial(getattr, second, "problem")

    def attempt() -> bool:
        try:
            return plugin.run(stop) is not False
        except LabError as error:
            log.error("the watchdog cannot stop the car: %s", error)
            return False

    return attempt, problem


def _require_port(plugin: Plugin, config: inventory.Drive | inventory.Imu | None) -> None:
    if not (config and config.port):
        raise InputError(f"{plugin} is a codec, so it needs `port`, its serial port.")
