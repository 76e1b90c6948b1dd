"""Makes the codec that the inventory names."""

import math
from typing import Any

from msgspec.structs import replace

from devices.uart.codec import DriveCodec, ImuCodec
from testbed.errors import InputError
from testbed.plugins import Context, PluginError
from testbed.plugins.kinds import DRIVE, IMU, Kind
from testbed.plugins.plugin import Plugin
from testbed.schema.inventory import Device, Drive, Imu


def drive_plugin(device: Device, name: str = "") -> Plugin:
    """The code of the device's drive, which is a codec or a whole driver."""
    if device.drive is None:
        raise InputError("The device has no `drive`: add one, such as {driver: kmc, port: /dev/ttyKMC}.")
    return _plugin(DRIVE, device.drive, Context(DRIVE.name, name, device))


def imu_plugin(device: Device, name: str = "") -> Plugin:
    """The same for its IMU."""
    if device.imu is None:
        raise InputError(
            "The device has no `imu`: add one, such as {driver: bno08x-rvc, port: /dev/ttyAMA3}."
        )
    return _plugin(IMU, device.imu, Context(IMU.name, name, device))


def is_codec(plugin: Plugin) -> bool:
    """Whether it leaves the port to us. A whole driver is polled instead."""
    return not hasattr(plugin.code, "poll") and hasattr(plugin.code, "decode")


def drive_codec(device: Device, plugin: Plugin | None = None) -> DriveCodec:
    """A new codec for the device's drive board. Its options are those that its `defaults` name."""
    plugin = plugin or drive_plugin(device)
    assert device.drive is not None
    name, defaults, options = device.drive.driver, plugin.code.defaults, {}
    if device.is_differential and not getattr(plugin.code, "differential", False):
        raise InputError(f"drive.driver: `{name}` cannot turn a differential car on the spot; `twist` can.")
    for option, value in device.drive.options.items():
        if option not in defaults:
            known = ", ".join(defaults) or "none"
            raise InputError(f"drive.options: `{name}` has no option `{option}`; it has {known}.")
        options[option] = value if isinstance(defaults[option], str) else _number(option, value)
    try:
        codec: DriveCodec = plugin.run(
            plugin.code, replace(device, drive=replace(device.drive, options=options))
        )
    except PluginError as error:
        if isinstance(error.__cause__, ValueError):
            raise InputError(f"drive.options: {error.__cause__}.") from None
        raise
    return codec


def imu_codec(device: Device, plugin: Plugin | None = None) -> ImuCodec:
    """A new codec for the device's IMU."""
    plugin = plugin or imu_plugin(device)
    try:
        codec: ImuCodec = plugin.run(plugin.bound(0))
    except PluginError as error:
        raise InputError(f"imu: {error}.") from None
    return codec


def steering_range(device: Device) -> tuple[float, float]:
    """The furthest that the car's drive can steer, to the right and to the left."""
    if device.drive and device.drive.port and is_codec(plugin := drive_plugin(device)):
        return drive_codec(device, plugin).steering_range()
    return -device.max_steering, device.max_steering


def check_drivers(device: Device) -> None:
    """Raise `InputError` if the device names a codec or an option that does not exist. Opens nothing."""
    if device.drive and device.drive.port and is_codec(plugin := drive_plugin(device)):
        drive_codec(device, plugin)
    if device.imu and device.imu.port and is_codec(plugin := imu_plugin(device)):
        imu_codec(device, plugin)


def _plugin(kind: Kind, config: Drive | Imu, context: Context) -> Plugin:
    try:
        return Plugin.of_inventory(kind, config.driver, config.options, context)
    except PluginError as error:
        raise InputError(f"{kind.name}.driver: {error}.") from None


def _number(option: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"drive.options: `{option}` must be a finite number.")
