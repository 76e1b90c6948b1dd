"""The files that `calibration` writes and the lab reads: intrinsics, camera poses and noise figures."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Generic, Literal, TypeVar

from msgspec import Struct, field

from testbed.errors import InputError
from testbed.files import read_document
from testbed.geometry import Pose, Quaternion, Vector
from testbed.schema.inventory import Count, Device, NonNegative, Section

if TYPE_CHECKING:
    from smc.noise import NoiseFigures

Figures = TypeVar("Figures")
Frame = Literal["world", "car"]


class Intrinsics(Struct, frozen=True):
    """A pinhole camera in pixels, with OpenCV's distortion coefficients: k1, k2, p1, p2, k3 and so on."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()

    def check_resolution(self, width: int, height: int, path: str | Path) -> None:
        """Refuse to use these values, which came from `path`, on images of another size."""
        _check_resolution((self.width, self.height), (width, height), path)


class _Matrix(Struct):
    data: list[float]


class _CameraInfo(Struct):
    """The keys that ROS `camera_info` and OpenCV's calibration samples share. Others are ignored."""

    image_width: Count
    image_height: Count
    camera_matrix: _Matrix
    distortion_coefficients: _Matrix
    distortion_model: Literal["plumb_bob", "rational_polynomial"] = "plumb_bob"
    version: Literal[1] = 1

    def __post_init__(self) -> None:
        K, D = self.camera_matrix.data, self.distortion_coefficients.data
        if not all(map(math.isfinite, K + D)):
            raise ValueError("`camera_matrix` and `distortion_coefficients` must hold finite numbers")
        if len(K) != 9 or min(K[0], K[4]) <= 0:
            raise ValueError("`camera_matrix` must be [fx, 0, cx, 0, fy, cy, 0, 0, 1] with fx and fy above 0")
        if len(D) not in (0, 4, 5, 8, 12, 14):
            raise ValueError(f"`distortion_coefficients` must hold 4, 5, 8, 12 or 14 numbers, not {len(D)}")


class Uncertainty(Section, frozen=True):
    """Standard deviations, along and about the axes of the frame that the pose is given in."""

    position: Vector
    rotation: Vector
    time_offset: NonNegative | None = None  # None where the method does not measure it


class CameraCalibration(Section, frozen=True):
    """Where a camera's optical frame is: in the world for an RSU, from the rear axle for a vehicle."""

    version: Literal[1]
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

    version: Literal[1]
    method: str
    date: str
    runs: list[str] = []
    figures: Figures
    uncertainty: dict[str, float] = {}  # standard deviations, by the figure's dotted name


def read_intrinsics(path: str | Path) -> Intrinsics:
    """Read a ROS `camera_info` or OpenCV FileStorage YAML file."""
    info = read_document(Path(path)).convert(_CameraInfo)
    fx, _, cx, _, fy, cy, *_ = info.camera_matrix.data
    distortion = tuple(info.distortion_coefficients.data)
    return Intrinsics(info.image_width, info.image_height, fx, fy, cx, cy, distortion)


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
        _check_resolution(calibration.resolution, (camera.width, camera.height), path)
    return calibration.pose, calibration.time_offset


def _check_resolution(measured: tuple[int, int], used: tuple[int, int], path: str | Path) -> None:
    if measured != used:
        raise InputError(
            f"{path} is for another resolution: it was measured at {measured[0]} x {measured[1]}, and the "
            f"images are {used[0]} x {used[1]}. Calibrate at this resolution, or set the camera to that one."
        )
