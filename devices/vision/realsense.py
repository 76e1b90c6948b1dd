"""One adapter for a RealSense, whether it is plugged in, a recording or the SDK's software device."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from devices.vision.depth_patch import DepthCamera
from devices.vision.images import Depth, Image
from devices.vision.sdk import Mode, load_sdk, new_context, stream_from
from devices.vision.stamps import MAX_AGE, Capture, CaptureClock
from devices.vision.view import Box
from testbed.errors import InputError, LabError
from testbed.lab.calibration_files import Intrinsics, read_intrinsics
from testbed.lab.lens_files import NO_FISHEYE
from testbed.schema.inventory import Camera

BEST_DEPTH = (848, 480)  # a D435 measures no better at a higher resolution


@dataclass(frozen=True)
class Frame:
    """A colour image and its depth. `readings` aligns one window of the two, and `depth` all of them.

    Call `depth` while the camera streams: once stopped, the SDK aligns wrongly and gives no error.
    """

    captured: float
    colour: Image
    lens: Intrinsics
    depth: Callable[[], Depth]
    readings: Callable[[Box], tuple[Depth, float]] | None = None  # as `DepthCamera.readings`
    late: bool = False
    restamped: bool = False


def depth_resolution(camera: Camera) -> tuple[int, int]:
    """The size of the depth stream that goes with a camera's colour stream."""
    return min((camera.width, camera.height), BEST_DEPTH)


def choose_device(devices: Sequence[Any], serial: str | int | None) -> Any:
    """The SDK device with this serial number, or the only one there is."""
    number = load_sdk().camera_info.serial_number
    found = {device.get_info(number): device for device in devices if device.supports(number)}
    if not found:
        raise LabError(
            "no RealSense camera is connected: plug it into a USB 3 port, and install librealsense's udev "
            "rules if `lsusb` already shows it."
        )
    # YAML reads an unquoted serial number as an integer, which loses its leading zeros.
    fitting = [name for name in found if serial is None or name.lstrip("0") == str(serial).lstrip("0")]
    if len(fitting) != 1:
        cause = "several RealSense cameras are connected" if fitting else f"no RealSense has serial {serial}"
        raise LabError(f"{cause}: set the camera's `serial` to one of {', '.join(sorted(found))}.")
    return found[fitting[0]]


def _depth_camera(depth: Any, colour: Any) -> DepthCamera | None:
    """From the two streams' profiles. A depth lens with distortion, which no D400 has, is left to the SDK."""
    lens, step = depth.as_video_stream_profile().get_intrinsics(), depth.get_extrinsics_to(colour)
    if any(lens.coeffs):
        return None
    pinhole = Intrinsics(lens.width, lens.height, lens.fx, lens.fy, lens.ppx, lens.ppy)
    return DepthCamera(pinhole, np.reshape(step.rotation, (3, 3), order="F"), np.array(step.translation))


class RealSense:
    """A camera's frames. Making one checks that the camera is there; `start` makes it stream.

    `devices` lists the SDK devices to choose from, by default those on USB.
    """

    def __init__(
        self, camera: Camera, folder: Path, devices: Callable[[], Sequence[Any]] | None = None
    ) -> None:
        self._rs = load_sdk()
        self._camera = camera
        self._context = new_context(self._rs)
        self._devices = devices or self._context.query_devices
        self._recording = folder / Path(camera.recording).expanduser() if camera.recording else None
        self._lens_file = folder / Path(camera.intrinsics).expanduser() if camera.intrinsics else None
        self._measured_lens = read_intrinsics(self._lens_file) if self._lens_file else None
        self._align = self._rs.align(self._rs.stream.color)
        self._clock = CaptureClock()
        self._pipeline: Any = None
        self._sensor_unit = 0.0
        self._numbers = (-1, -1)
        if self._recording is None:
            self._find()
        elif not self._recording.is_file():
            raise InputError(
                f"{self._recording} does not exist: correct the camera's `recording`, or remove it."
            )

    def start(self) -> None:
        """Begin streaming, or begin afresh, looking for the camera again in case it was unplugged."""
        self.stop()
        self._pipeline, (colour, depth) = self._play() if self._recording else self._stream()
        self._numbers = (-1, -1)
        self._clock.restart()
        self._depth_camera = _depth_camera(depth, colour)
        lens = colour.as_video_stream_profile().get_intrinsics()
        if lens.model in (self._rs.distortion.ftheta, self._rs.distortion.kannala_brandt4):
            raise InputError(f"this RealSense's colour camera is a fisheye ({lens.model.name}). {NO_FISHEYE}")
        if self._measured_lens and self._lens_file:
            self._measured_lens.check_resolution(lens.width, lens.height, self._lens_file)
        self._lens = self._measured_lens or Intrinsics(
            lens.width, lens.height, lens.fx, lens.fy, lens.ppx, lens.ppy, tuple(lens.coeffs)
        )

    def read(self, timeout: float) -> Frame | None:
        """The newest frame that has not been read, or None if none comes within `timeout`."""
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            arrived, frames = self._pipeline.try_wait_for_frames(max(1, round(left * 1000)))
            if arrived and self._is_fresh(frames):  # the pipeline's queue holds only its latest frameset
                return self._unpack(frames)
        return None

    def stop(self) -> None:
        """Release the camera."""
        pipeline, self._pipeline = self._pipeline, None
        if pipeline is not None:
            with contextlib.suppress(RuntimeError):  # an unplugged camera has stopped already
                pipeline.stop()

    def _find(self) -> Any:
        try:
            return choose_device(self._devices(), self._camera.serial)
        except RuntimeError as error:
            raise LabError(
                f"the RealSense cannot be opened ({error}): close any other program that uses it, and "
                "install librealsense's udev rules."
            ) from error

    def _play(self) -> tuple[Any, list[Any]]:
        pipeline, config = self._rs.pipeline(self._context), self._rs.config()
        try:
            config.enable_device_from_file(str(self._recording), repeat_playback=True)
            config.enable_stream(self._rs.stream.color)
            config.enable_stream(self._rs.stream.depth)
            profile = pipeline.start(config)
        except RuntimeError as error:
            raise InputError(
                f"{self._recording} cannot be played: name a .bag or .db3 file with colour and depth."
            ) from error
        if profile.get_stream(self._rs.stream.color).format() not in (
            self._rs.format.rgb8,
            self._rs.format.bgr8,
        ):
            pipeline.stop()
            raise InputError(
                f"{self._recording} has colour that is not RGB8 or BGR8: record it in one of those."
            )
        return pipeline, [profile.get_stream(kind) for kind in (self._rs.stream.color, self._rs.stream.depth)]

    def _stream(self) -> tuple[Any, list[Any]]:
        rs, camera, device = self._rs, self._camera, self._find()
        modes: list[Mode] = [
            (rs.stream.color, camera.width, camera.height, rs.format.bgr8, camera.fps),
            (rs.stream.depth, *depth_resolution(camera), rs.format.z16, camera.fps),
        ]
        try:
            for sensor in device.query_sensors():
                if sensor.supports(rs.option.depth_units):
                    self._sensor_unit = sensor.get_option(rs.option.depth_units)
                # Stamps on the host's clock, and a frame rate that holds in dim light.
                for option, value in (
                    (rs.option.global_time_enabled, 1),
                    (rs.option.auto_exposure_priority, 0),
                ):
                    if sensor.supports(option):
                        sensor.set_option(option, value)
            return stream_from(device, self._context, modes)
        except RuntimeError as error:
            raise LabError(
                f"the RealSense does not stream {camera.width} x {camera.height} at {camera.fps} Hz "
                f"({str(error).strip()}): use a USB 3 port and cable, close other programs that use it, or "
                "change the camera's `width`, `height` and `fps`."
            ) from error

    def _is_fresh(self, frames: Any) -> bool:
        """When one stream stalls, the SDK goes on pairing its last frame with the other's new ones."""
        colour, depth = frames.get_color_frame(), frames.get_depth_frame()
        if not colour or not depth:
            return False
        numbers = (colour.frame_number, depth.frame_number)
        if self._recording is None and (numbers[0] == self._numbers[0] or numbers[1] == self._numbers[1]):
            return False
        self._numbers = numbers
        return True

    def _unpack(self, frames: Any) -> Frame:
        colour, raw = frames.get_color_frame(), frames.get_depth_frame()
        unit = raw.get_units() or self._sensor_unit  # 2.54 leaves it out of a software device's frames

        def depth() -> Depth:
            aligned = self._align.process(frames).get_depth_frame()
            metres: Depth = np.asarray(aligned.get_data()) * np.float32(unit)
            return metres

        captured, late, restamped = self._capture_time(colour)
        pixels = np.asarray(colour.get_data())
        if colour.profile.format() == self._rs.format.rgb8:
            pixels = pixels[:, :, ::-1]
        camera = self._depth_camera
        readings = partial(camera.readings, np.array(raw.get_data()), unit) if camera else None
        looped = self._recording is not None  # its stamps go back each time that it begins again
        return Frame(captured, pixels.copy(), self._lens, depth, readings, late, restamped and not looped)

    def _capture_time(self, colour: Any) -> Capture:
        arrived, wall = time.monotonic(), time.time()
        stamp = colour.timestamp / 1000 - self._since_exposure(colour)
        if self._recording or colour.frame_timestamp_domain == self._rs.timestamp_domain.hardware_clock:
            return self._clock.from_camera_clock(stamp, arrived)
        return self._clock.from_host_clock(stamp - wall + arrived, arrived)

    def _since_exposure(self, colour: Any) -> float:
        """A frame is stamped when it is sent; its metadata, if any, says when the exposure's middle was."""
        keys = (self._rs.frame_metadata_value.frame_timestamp, self._rs.frame_metadata_value.sensor_timestamp)
        if not all(map(colour.supports_frame_metadata, keys)):
            return 0.0
        sent, exposed = map(colour.get_frame_metadata, keys)
        delay: float = (sent - exposed) * 1e-6
        return delay if 0 <= delay < MAX_AGE else 0.0
