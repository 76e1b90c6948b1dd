"""A virtual D435 with its detector: shown the true scene, it hands over sightings some time later."""

import math
import random
from collections import deque
from pathlib import Path

from devices.readings import Detection, Scene, Sightings
from devices.vision.locate import scaled_variance, surface_point
from devices.vision.view import Intrinsics, cars_in_view
from testbed.geometry import Pose
from testbed.inventory import Camera, CarSize, Detector, Device

FOCAL_LENGTH = 613 / 480  # of a D435's colour camera, in image heights
MIN_RANGE = 0.2
MIN_VISIBLE = 0.5  # a car of which less can be seen is missed
HEIGHT_NOISE = 0.005
CONFIDENCE_NOISE = 0.03


class VirtualCamera:
    """The geometric model: it works out what a detector would report, and draws no image."""

    problem: str | None = None

    def __init__(self, name: str, devices: dict[str, Device], true_pose: Pose, seed: int) -> None:
        self._name, self._device, self._pose = name, devices[name], true_pose
        self._sizes = {car: device.size for car, device in devices.items()}
        self._settings = self._device.virtual.camera
        self._min_confidence = (self._device.detector or Detector()).min_confidence
        camera = self._device.camera or Camera()
        focal = FOCAL_LENGTH * camera.height
        self._lens = Intrinsics(
            camera.width, camera.height, focal, focal, camera.width / 2, camera.height / 2
        )
        self._random = random.Random(f"{seed}/{name}")
        self._errors: dict[str, tuple[float, float, float]] = {}
        self._pending: deque[tuple[float, Sightings]] = deque()

    def expose(self, scene: Scene) -> None:
        """Take a frame. Its sightings come out of `poll` after the camera's latency."""
        camera = self._pose if self._device.role == "rsu" else scene.cars[self._name] @ self._pose
        cars = [(car, pose, self._sizes[car]) for car, pose in scene.cars.items() if car != self._name]
        found = self._detect(scene, camera, cars)
        sightings = Sightings(scene.captured + self._settings.stamp_delay, scene.frame, found)
        self._pending.append((scene.captured + self._settings.latency, sightings))

    def poll(self, now: float) -> list[Sightings]:
        """The frames that have arrived by `now`, oldest first."""
        arrived = []
        while self._pending and self._pending[0][0] <= now:
            arrived.append(self._pending.popleft()[1])
        return arrived

    def snapshot(self) -> None:
        return None

    def close(self) -> None:
        """Nothing to release."""

    def _detect(self, scene: Scene, camera: Pose, cars: list[tuple[str, Pose, CarSize]]) -> list[Detection]:
        found = []
        for view in cars_in_view(camera, self._lens, cars):
            visible, distance = view.framed * view.unhidden, view.distance
            if visible < MIN_VISIBLE or not MIN_RANGE <= distance <= self._settings.range:
                continue
            clear = 0.94 - 0.02 * distance * (1 + distance)
            confidence = min(0.99, clear * (0.4 + 0.6 * visible) + self._random.gauss(0, CONFIDENCE_NOISE))
            if confidence < self._min_confidence:
                continue
            sigma = math.sqrt(scaled_variance(self._device.variance, confidence))
            error_x, error_y = self._error(view.name, scene.captured)
            car = scene.cars[view.name]
            x, y, z = car.position
            seen = (x + sigma * error_x, y + sigma * error_y, z + self._random.gauss(0, HEIGHT_NOISE))
            point = surface_point(Pose(seen, car.quaternion), self._sizes[view.name], camera.position)
            found.append(Detection(view.box, confidence, camera.inverse().apply(point)))
        return found

    def _error(self, car: str, now: float) -> tuple[float, float]:
        x, y = self._random.gauss(0, 1), self._random.gauss(0, 1)
        if self._settings.correlation_time > 0:
            then, last_x, last_y = self._errors.get(car, (-math.inf, 0.0, 0.0))
            kept = math.exp(-abs(now - then) / self._settings.correlation_time)
            fresh = math.sqrt(1 - kept * kept)
            x, y = kept * last_x + fresh * x, kept * last_y + fresh * y
            self._errors[car] = (now, x, y)
        return x, y


def open_virtual_camera(
    name: str, devices: dict[str, Device], true_pose: Pose, seed: int, folder: Path
) -> VirtualCamera:
    """The camera of device `name`. `true_pose` is its optical frame in the world (rsu) or in the car."""
    return VirtualCamera(name, devices, true_pose, seed)
