"""The file that `calibration.car` writes, and that a car's `calibration` names in the inventory."""

from pathlib import Path
from typing import Literal

from msgspec import field
from msgspec.structs import asdict

from testbed.errors import InputError
from testbed.files import read_document
from testbed.schema.car_figures import CarFigures
from testbed.schema.inventory import Device, Section
from testbed.schema.plugins import Options


class Settings(Section, frozen=True):
    """The inventory's keys that the figures are relative to."""

    wheelbase: float
    driver: str
    options: Options = {}
    yaw_sign: Literal[1, -1] | None = None  # None for a car with no IMU

    @classmethod
    def of(cls, device: Device) -> "Settings":
        """Those of a car, to the digits that a file keeps."""
        assert device.drive is not None
        return cls(
            wheelbase=float(f"{device.wheelbase:.6g}"),
            driver=device.drive.driver,
            options={
                key: float(f"{value:.6g}") if type(value) in (int, float) else value
                for key, value in device.drive.options.items()
            },
            yaw_sign=device.imu.yaw_sign if device.imu else None,
        )


class CarCalibration(Section, frozen=True):
    """A car's figures, and how they were come by."""

    version: Literal[1]
    method: str
    date: str
    device: str
    measured_with: Settings
    figures: CarFigures
    fit: dict[str, float] = field(default_factory=dict)  # errors and the parts of the delay, for the reader


def car_figures(name: str, device: Device, folder: Path) -> CarFigures:
    """A car's measured figures, or a perfect car's if it names no file. `folder` is the inventory's."""
    if device.calibration is None:
        return CarFigures()
    path = folder / Path(device.calibration).expanduser()
    calibration = read_document(path).convert(CarCalibration)
    again = f"run `python -m calibration.car --device {name}`"
    if calibration.device != name:
        raise InputError(
            f"{path} was measured on {calibration.device}, not on {name}. If the car was only renamed, "
            f"change `device` in that file; otherwise {again}."
        )
    then, now = asdict(calibration.measured_with), asdict(Settings.of(device))
    for key in then:
        if then[key] != now[key] and now[key] is not None:
            raise InputError(
                f"{path} was measured with `{key}` {then[key]}, and {name} now has {now[key]}. "
                f"Put that back, or {again}."
            )
    return calibration.figures
