"""Finds a driver by its name in the inventory: ours first, then those that installed packages add."""

import math
from importlib.metadata import entry_points
from typing import TypeVar

from devices.uart.codec import DriveCodec, ImuCodec
from devices.uart.imus import Bno08xRvc, WitMotion
from devices.uart.kmc import Kmc
from devices.uart.vesc import Vesc
from testbed.errors import InputError
from testbed.schema.inventory import Device

DRIVES: dict[str, type[DriveCodec]] = {"kmc": Kmc, "vesc": Vesc}
IMUS: dict[str, type[ImuCodec]] = {"bno08x-rvc": Bno08xRvc, "witmotion": WitMotion}
Codec = TypeVar("Codec")


def drive_codec(device: Device) -> DriveCodec:
    """A new codec for the device's drive board."""
    if device.drive is None:
        raise InputError("The device has no `drive`: add one, such as {driver: kmc, port: /dev/ttyKMC}.")
    name = device.drive.driver
    codec = _find("drive", name, DRIVES)
    for option, value in device.drive.options.items():
        if option not in codec.defaults:
            known = ", ".join(codec.defaults) or "none"
            raise InputError(f"drive.options: `{name}` has no option `{option}`; it has {known}.")
        if not math.isfinite(value):
            raise InputError(f"drive.options: `{option}` must be a finite number.")
    try:
        return codec(device)
    except ValueError as error:
        raise InputError(f"drive.options: {error}.") from None


def imu_codec(device: Device) -> ImuCodec:
    """A new codec for the device's IMU."""
    if device.imu is None:
        raise InputError(
            "The device has no `imu`: add one, such as {driver: bno08x-rvc, port: /dev/ttyAMA3}."
        )
    return _find("imu", device.imu.driver, IMUS)()


def check_drivers(device: Device) -> None:
    """Raise `InputError` if the device names a driver or an option that does not exist. Opens nothing."""
    if device.drive is not None:
        drive_codec(device)
    if device.imu is not None:
        imu_codec(device)


def _find(kind: str, name: str, built_in: dict[str, type[Codec]]) -> type[Codec]:
    if name in built_in:
        return built_in[name]
    added = entry_points(group=f"smc_testbed.{kind}s")
    if name not in added.names:
        known = ", ".join(sorted({*built_in, *added.names}))
        raise InputError(
            f"{kind}.driver: there is no `{name}`; use one of {known}, or install the package that adds it."
        )
    try:
        codec: type[Codec] = added[name].load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{kind}.driver: `{name}` does not load from {added[name].value} ({error}); reinstall it."
        ) from None
    return codec
