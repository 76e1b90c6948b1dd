"""A virtual D435 with its detector: shown the true scene, it hands over sightings some time later."""

import math
from collections import deque
from pathlib import Path

from devices.readings import Detection, Scene, Sightings
from devices.virtual.normals import Normals
from devices.virtual.shapes import seen_point
from devices.vision.detectors import FindCars, check_detector, open_detector
from devices.vision.extras import require
from devices.vision.images import encode
from devices.vision.locate import scaled_variance, surface_point
from devices.vision.measure import sight
from devices.vision.realsense import RealSense
from devices.vision.sdk import uses_syncer
from devices.vision.view import Car, cars_in_view
from testbed.errors import LabError
from testbed.geometry import Pose, Vector
from testbed.lab.calibration_files import Intrinsics
from testbed.recording.snapshot import Snapshot
from testbed.schema.inventory import Camera, Detector, Device

FOCAL_LENGTH = 613 / 480  # of a D435's colour camera, in image heights
MIN_RANGE = 0.2
MIN_VISIBLE = 0.5  # a car of which less can be seen is missed
HEIGHT_NOISE = 0.005
CONFIDENCE_NOISE = 0.03
SDK_TIMEOUT = 10.0  # for a frame to pass the SDK's own thread, on however busy a machine

Found = tuple[list[Detection], int]  # and how many boxes had no depth


def d435_lens(camera: Camera) -> Intrinsics:
    """The colour camera of a D435 at this resolution."""
    focal = FOCAL_LENGTH * camera.height
    return Intrinsics(camera.width, camera.height, focal, focal, camera.width / 2, camera.height / 2)


class VirtualCamera:
    """Where the camera is and when its frames arrive. A subclass says what is found in them."""

    problem: str | None = None

    def __init__(self, name: str, devices: dict[str, Device], true_pose: Pose, seed: int) -> None:
        self._name, self._device, self._pose = name, devices[name], true_pose
        self._sizes = {car: device.size for car, device in devices.items()}
        self._shapes = {car: device.virtual.shape for car, device in devices.items()}
        self._settings = self._device.virtual.camera
        self._lens = d435_lens(self._device.camera or Camera())
        self._random = Normals(f"{seed}/{name}")
        self._pending: deque[tuple[float, Sightings]] = deque()
        self._scene: Scene | None = None

    def expose(self, scene: Scene) -> None:
        """Take a frame. Its sightings come out of `poll` after the camera's latency."""
        self._scene = scene
        camera, cars = self._arrange(scene)
        found, without_depth = self._detect(scene.captured, camera, cars)
        sightings = Sightings(scene.captured + self._settings.stamp_delay, scene.frame, found, without_depth)
        self._pending.append((scene.captured + self._settings.latency, sightings))

    def poll(self, now: float) -> list[Sightings]:
        """The frames that have arrived by `now`, oldest first."""
        arrived = []
        while self._pending and self._pending[0][0] <= now:
            arrived.append(self._pending.popleft()[1])
        return arrived

    def snapshot(self) -> Snapshot | None:
        """The latest exposure, rendered now; None before the first."""
        if self._scene is None:
            return None
        require("cv2")
        from devices.virtual.render import render_colour

        camera, cars = self._arrange(self._scene)
        image = render_colour(camera, self._lens, cars, self._shapes)
        return encode(self._scene.captured + self._settings.stamp_delay, image, self._lens)

    def close(self) -> None:
        """Release what the camera holds."""

    def _arrange(self, scene: Scene) -> tuple[Pose, list[Car]]:
        """The optical frame in the world, and every car but the one that carries it."""
        camera = self._pose if self._device.role == "rsu" else scene.cars[self._name] @ self._pose
        return camera, [
            (car, pose, self._sizes[car]) for car, pose in scene.cars.items() if car != self._name
        ]

    def _detect(self, captured: float, camera: Pose, cars: list[Car]) -> Found:
        raise NotImplementedError


class GeometricCamera(VirtualCamera):
    """Works out what a detector would report, and draws no image."""

    def __init__(self, name: str, devices: dict[str, Device], true_pose: Pose, seed: int) -> None:
        super().__init__(name, devices, true_pose, seed)
        self._min_confidence = (self._device.detector or Detector()).min_confidence
        self._errors: dict[str, tuple[float, float, float]] = {}

    def _detect(self, captured: float, camera: Pose, cars: list[Car]) -> Found:
        views = cars_in_view(camera, self._lens, cars)
        if not views:
            return [], 0
        poses, into_camera, found = {name: pose for name, pose, _ in cars}, camera.inverse(), []
        for view in views:
            visible, distance = view.framed * view.unhidden, view.distance
            if visible < MIN_VISIBLE or not MIN_RANGE <= distance <= self._settings.range:
                continue
            clear = 0.94 - 0.02 * distance * (1.0 + distance)
            confidence = min(0.99, clear * (0.4 + 0.6 * visible) + self._random.gauss(0.0, CONFIDENCE_NOISE))
            if confidence < self._min_confidence:
                continue
            sigma = math.sqrt(scaled_variance(self._device.variance, confidence))
            error_x, error_y = self._error(view.name, captured)
            car = poses[view.name]
            x, y, z = car.position
            seen = (x + sigma * error_x, y + sigma * error_y, self._random.gauss(z, HEIGHT_NOISE))
            point = self._point(view.name, Pose(seen, car.quaternion), camera, into_camera)
            found.append(Detection(view.box, confidence, point))
        return found, 0

    def _point(self, name: str, car: Pose, camera: Pose, into_camera: Pose) -> Vector:
        """Where the camera meets a car's surface, in its optical frame."""
        shape, size = self._shapes[name], self._sizes[name]
        if shape == "box":
            return into_camera.apply(surface_point(car, size, camera.position))
        return seen_point(shape, size, car.inverse() @ camera)

    def _error(self, car: str, now: float) -> tuple[float, float]:
        """The error on x and y in standard deviations: a first-order Gauss-Markov process for each car."""
        x, y = self._random.gauss(), self._random.gauss()
        if self._settings.correlation_time > 0:
            then, last_x, last_y = self._errors.get(car, (-math.inf, 0.0, 0.0))
            kept = math.exp(-abs(now - then) / self._settings.correlation_time)
            fresh = math.sqrt(1 - kept * kept)
            x, y = kept * last_x + fresh * x, kept * last_y + fresh * y
            self._errors[car] = (now, x, y)
        return x, y


class RenderedCamera(VirtualCamera):
    """Sends images through the RealSense SDK, a detector and a live camera's code, all within `expose`."""

    def __init__(
        self, name: str, devices: dict[str, Device], true_pose: Pose, seed: int, find_cars: FindCars
    ) -> None:
        from devices.virtual.realsense import SoftwareD435

        super().__init__(name, devices, true_pose, seed)
        real = self._device.camera or Camera()
        camera = Camera(width=real.width, height=real.height, fps=real.fps)  # without the real one's files
        self._d435 = d435 = SoftwareD435(camera, self._lens, self._random.getrandbits(64))
        self._source = RealSense(camera, Path(), lambda: [d435.device])
        self._source.start()
        if uses_syncer():
            d435.show(Pose(), [])
        self._find_cars = find_cars

    def close(self) -> None:
        """Stop the SDK's pipeline."""
        self._source.stop()

    def _detect(self, captured: float, camera: Pose, cars: list[Car]) -> Found:
        self._d435.show(camera, cars, self._shapes)
        frame = self._source.read(SDK_TIMEOUT)
        if frame is None:
            raise LabError(f"the RealSense SDK lost a rendered frame of {self._name}: upgrade pyrealsense2.")
        seen = sight(frame, 0, self._find_cars)
        near = [found for found in seen.detections if math.hypot(*found.point) <= self._settings.range]
        return near, seen.without_depth


def open_virtual_camera(
    name: str, devices: dict[str, Device], true_pose: Pose, seed: int, folder: Path
) -> VirtualCamera:
    """The camera of device `name`. `true_pose` is its optical frame in the world (rsu) or in the car."""
    if devices[name].virtual.camera.mode == "geometric":
        return GeometricCamera(name, devices, true_pose, seed)
    settings = devices[name].detector or Detector()
    check_detector(settings, folder)
    require("cv2", "pyrealsense2")
    return RenderedCamera(name, devices, true_pose, seed, open_detector(settings, folder))
