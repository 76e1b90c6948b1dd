"""The files that `calibration` writes and the lab reads: intrinsics, camera poses and noise figures."""

import math
from bisect import bisect
from collections.abc import Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

from msgspec import Struct, field

from testbed.errors import InputError
from testbed.files import read_document
from testbed.geometry import Pose, Quaternion, Vector
from testbed.lab.lens_files import read_intrinsics as read_intrinsics
from testbed.lab.lens_model import Intrinsics as Intrinsics
from testbed.lab.lens_model import check_resolution
from testbed.schema.inventory import CarSize, Count, Device, NonNegative, Section

if TYPE_CHECKING:
    from smc.noise import NoiseFigures

Figures = TypeVar("Figures")
Frame = Literal["world", "car"]


class Uncertainty(Section, frozen=True):
    """Standard deviations, along and about the axes of the frame that the pose is given in."""

    position: Vector
    rotation: Vector
    time_offset: NonNegative | None = None  # None where the method does not measure it


class Surface(Section, frozen=True):
    """How much further than its `size` box a camera sees a car, by the angle from which it looks."""

    size: CarSize
    elevations: list[float]  # of the camera above the car, rising
    offsets: list[list[float]]  # a row for each: even steps round the car, from behind it by way of its right

    def __post_init__(self) -> None:
        if not self.elevations or not all(a < b for a, b in pairwise([-2, *self.elevations, 2])):
            raise ValueError("`elevations` must be rising angles in radians")
        lengths = {len(row) for row in self.offsets}
        if len(self.offsets) != len(self.elevations) or len(lengths) != 1 or 0 in lengths:
            raise ValueError("`offsets` must have a row for each elevation, all of one length")
        if not all(abs(offset) < 1 for row in self.offsets for offset in row):
            raise ValueError("`offsets` must be in metres, and under 1")

    def offset(self, azimuth: float, elevation: float) -> float:
        """For a ray that is turned by `azimuth` from the car's heading. Beyond the rows, the last holds."""
        steps, above = len(self.offsets[0]), bisect(self.elevations, elevation)
        column, share = divmod(azimuth * steps / math.tau, 1)
        rows = max(above - 1, 0), min(above, len(self.offsets) - 1)
        low, high = (
            (1 - share) * row[int(column) % steps] + share * row[int(column + 1) % steps]
            for row in (self.offsets[index] for index in rows)
        )
        bottom, top = (self.elevations[index] for index in rows)
        return low if bottom == top else low + (high - low) * (elevation - bottom) / (top - bottom)


class CameraCalibration(Section, frozen=True):
    """Where a camera's optical frame is: in the world for an RSU, from the rear axle for a vehicle."""

    version: Literal[1, 2]
    method: str
    date: str
    frame: Frame
    position: Vector
    quaternion: Quaternion
    uncertainty: Uncertainty
    time_offset: float = 0.0  # to subtract from the camera's stamps
    latency: float | None = None  # from exposure to the detections' arrival
    resolution: tuple[Count, Count] | None = None  # of the images it was measured on
    fit: dict[str, int | float] = field(default_factory=dict)  # sample counts and errors, for the reader
    surfaces: dict[str, Surface] = field(default_factory=dict)  # by car; from version 2

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, (*self.position, *self.quaternion, self.time_offset))):
            raise ValueError("`position`, `quaternion` and `time_offset` must be finite numbers")
        if abs(math.hypot(*self.quaternion) - 1) > 1e-3:
            raise ValueError("`quaternion` must be [x, y, z, w] of length 1")

    @property
    def pose(self) -> Pose:
        """The optical frame's pose in `frame`."""
        return Pose(self.position, self.quaternion)


class NoiseFile(Struct, Generic[Figures], frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Noise figures, and how they were come by."""

    version: Literal[1, 2]  # 2 has `lasting` and `euler_share`
    method: str
    date: str
    runs: list[str] = []
    figures: Figures
    uncertainty: dict[str, float] = {}  # standard deviations, by the figure's dotted name


def read_camera_pose(path: str | Path) -> CameraCalibration:
    """Read what `calibration.extrinsics` or `calibration.mount` wrote."""
    return read_document(Path(path)).convert(CameraCalibration)


def read_noise(path: str | Path) -> "NoiseFigures":
    """Read what `calibration.noise` wrote."""
    from smc.noise import NoiseFigures

    return read_document(Path(path)).convert(NoiseFile[NoiseFigures]).figures


def camera_frame(device: Device) -> Frame:
    """The frame in which a device's camera stands still."""
    return "world" if device.role == "rsu" else "car"


def camera_pose(device: Device, folder: Path) -> tuple[Pose, float]:
    """A camera's optical pose in its `camera_frame`, and the time to subtract from its stamps.

    `folder` is the inventory's, to which the name of a calibration file is relative.
    """
    camera = device.camera
    if camera is None:
        raise InputError(f"this {device.role} has no `camera` in the inventory.")
    if camera.calibration is None:
        placement = camera.pose or camera.mount
        assert placement is not None  # `Device` refuses a camera with neither
        return placement.optical(), 0.0
    path = folder / Path(camera.calibration).expanduser()
    calibration = read_camera_pose(path)
    if calibration.frame != camera_frame(device):
        raise InputError(
            f"{path} places a camera in the {calibration.frame} frame, but a device with role {device.role} "
            f"needs the {camera_frame(device)} frame. Name this device's own file, or calibrate it again."
        )
    if calibration.resolution is not None:
        check_resolution(calibration.resolution, (camera.width, camera.height), path)
    return calibration.pose, calibration.time_offset


def car_surfaces(device: Device, folder: Path, cars: Mapping[str, Device]) -> dict[str, Surface]:
    """The surfaces that a camera's calibration holds, of those cars whose `size` is still the same."""
    if device.camera is None or device.camera.calibration is None:
        return {}
    held = read_camera_pose(folder / Path(device.camera.calibration).expanduser()).surfaces
    return {car: surface for car, surface in held.items() if car in cars and surface.size == cars[car].size}


def camera_doubts(
    name: str, devices: Mapping[str, Device], targets: Iterable[str], folder: Path
) -> list[str]:
    """Why a real camera may misplace these cars although its files can be read, each with the fix."""
    device, doubts = devices[name], []
    known = car_surfaces(device, folder, devices)
    if unknown := [car for car in targets if car != name and car not in known]:
        doubts.append(
            f"{name}'s camera has not measured the shape of {', '.join(unknown)}, and takes a car to fill "
            "its `size`: an open chassis then appears about 8 cm too far away. Run `python -m "
            f"calibration.extrinsics --car {unknown[0]}`, and name the result as `camera.calibration`."
        )
    if file := device.camera and device.camera.intrinsics:
        fix = "Run `python -m calibration.intrinsics` again, or remove `camera.intrinsics`."
        lens = read_intrinsics(folder / Path(file).expanduser())
        doubts += [f"{name}'s lens, {file}, {flaw}. {fix}" for flaw in lens.flaws()]
    return doubts
