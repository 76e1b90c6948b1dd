"""A D435 made of the SDK's software device, so that rendered images take the path of a real camera's."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from devices.virtual.render import Shapes, render_colour, render_inverse_depth
from devices.vision.images import Image
from devices.vision.realsense import depth_resolution
from devices.vision.sdk import load_sdk
from devices.vision.view import Car
from testbed.geometry import Pose
from testbed.lab.calibration_files import Intrinsics
from testbed.schema.inventory import Camera

DEPTH_UNIT = 0.001
DEPTH_RANGE = (0.2, 10.0)
DEPTH_FOCAL_LENGTH = 424 / 480  # in image heights
DEPTH_OFFSET = 0.015  # the depth camera sits this far to the right of the colour camera
DISPARITY_NOISE = 0.15  # pixels
NOISE_GRAIN = 2.5  # pixels; stereo matches windows, so neighbours share their error
STEREO_BASELINE = 0.05
HOLES = 0.03  # the share of depth pixels with no reading


class SoftwareD435:
    """`device` is an SDK device with a colour and a depth sensor, each with its own lens and position."""

    def __init__(self, camera: Camera, lens: Intrinsics, seed: int) -> None:
        self._rs = rs = load_sdk()
        width, height = depth_resolution(camera)
        focal = DEPTH_FOCAL_LENGTH * height
        self._lens, self._depth_lens = lens, Intrinsics(width, height, focal, focal, width / 2, height / 2)
        self.device = rs.software_device()
        self.device.register_info(rs.camera_info.serial_number, str(camera.serial or 1))
        self.depth_sensor = self.device.add_sensor("Stereo Module")
        self.colour_sensor = self.device.add_sensor("RGB Camera")
        self.depth_sensor.add_read_only_option(rs.option.depth_units, DEPTH_UNIT)
        self._depth_profile = self.depth_sensor.add_video_stream(
            self._stream(rs.stream.depth, rs.format.z16, 2, self._depth_lens, camera.fps)
        )
        self._colour_profile = self.colour_sensor.add_video_stream(
            self._stream(rs.stream.color, rs.format.bgr8, 3, lens, camera.fps)
        )
        extrinsics = rs.extrinsics()
        extrinsics.rotation, extrinsics.translation = [1, 0, 0, 0, 1, 0, 0, 0, 1], [DEPTH_OFFSET, 0, 0]
        self._depth_profile.register_extrinsics_to(self._colour_profile, extrinsics)
        self._number, self._fps = 0, camera.fps
        # Fresh noise would cost more than the rendering, so each frame takes a slice of this.
        self._random = np.random.default_rng(seed)
        white = self._random.standard_normal((2 * height, width), np.float32)
        self._noise = cv2.GaussianBlur(white, (0, 0), NOISE_GRAIN).ravel()
        self._noise *= DISPARITY_NOISE / (focal * STEREO_BASELINE) / self._noise.std()
        self._noise[self._random.random(self._noise.size) < HOLES] = np.inf

    def show(self, camera: Pose, cars: Sequence[Car], shapes: Shapes = None) -> None:
        """Send the frames of one exposure, with the colour camera's optical frame at `camera`."""
        inverse = render_inverse_depth(
            camera @ Pose((DEPTH_OFFSET, 0.0, 0.0)), self._depth_lens, cars, shapes
        )
        start = self._random.integers(inverse.size)
        inverse += self._noise[start : start + inverse.size].reshape(inverse.shape)
        inverse[(inverse < 1 / DEPTH_RANGE[1]) | (inverse > 1 / DEPTH_RANGE[0])] = np.inf
        depth = (1 / DEPTH_UNIT / inverse + 0.5).astype(np.uint16)
        self.send(render_colour(camera, self._lens, cars, shapes), depth, self._number / self._fps)

    def send(
        self, colour: Image | None, depth: NDArray[np.uint16], stamp: float, domain: str = "hardware_clock"
    ) -> None:
        """Send images as they are, stamped in one of the SDK's time domains. No `colour` is a lost frame."""
        self._number += 1
        for sensor, profile, pixels in (
            (self.depth_sensor, self._depth_profile, depth),
            (self.colour_sensor, self._colour_profile, colour),
        ):
            if pixels is None:
                continue
            frame = self._rs.software_video_frame()  # the SDK crashes if one is used twice
            frame.pixels = packed = np.ascontiguousarray(pixels)
            frame.stride, frame.bpp = packed.strides[:2]
            frame.timestamp, frame.domain = stamp * 1000, getattr(self._rs.timestamp_domain, domain)
            frame.frame_number = self._number
            if hasattr(frame, "depth_units"):  # from 2.55
                frame.depth_units = DEPTH_UNIT
            frame.profile = profile.as_video_stream_profile()
            sensor.on_video_frame(frame)

    def _stream(self, kind: Any, layout: Any, pixel_bytes: int, lens: Intrinsics, fps: int) -> Any:
        optics = self._rs.intrinsics()
        optics.width, optics.height, optics.model = lens.width, lens.height, self._rs.distortion.brown_conrady
        optics.fx, optics.fy, optics.ppx, optics.ppy = lens.fx, lens.fy, lens.cx, lens.cy
        stream = self._rs.video_stream()
        stream.type, stream.uid, stream.fmt, stream.bpp = kind, kind.value, layout, pixel_bytes
        stream.width, stream.height, stream.fps, stream.intrinsics = lens.width, lens.height, fps, optics
        return stream
