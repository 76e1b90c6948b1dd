"""From a detection to a car's position: which detection is the target, and where its rear axle is.

A depth camera reports the point where its ray to the middle of a car meets the car's skin. Taking that
point for the car's position would be wrong by up to a quarter of a metre. The skin is taken to be the
car's `size` box, plus the `Surface` that a calibration drive measured.
"""

import math
from collections.abc import Sequence

from msgspec import Struct

from devices.readings import Detection, Sightings
from testbed.geometry import Pose, Vector
from testbed.lab.calibration_files import Surface
from testbed.schema.inventory import CarSize

REACH = 0.4  # how far from an exact prediction the target may be seen; cars keep about 0.6 m apart
SCATTER = 0.12  # σ of a sighting about the truth, with room for a poorly calibrated camera
ODDS = 20.0  # how much likelier than the runner-up the chosen detection must be
MARGIN = 0.1  # how much nearer to the target than to any other car it must be


class Match(Struct, frozen=True):
    """The target's rear axle in the world, as one detection places it."""

    x: float
    y: float
    confidence: float
    detection: Detection


def scaled_variance(variance: float, confidence: float) -> float:
    """The variance of a measurement, from that at confidence 1 (the paper's §5.2)."""
    return variance * (1.0 + 3.0 * (1.0 - confidence))


def surface_point(car: Pose, size: CarSize, eye: Vector) -> Vector:
    """The world point that a depth camera at `eye` reports for a car whose rear axle is at `car`."""
    heading = car.yaw
    cos, sin = math.cos(heading), math.sin(heading)
    ahead = size.length / 2 - size.overhang
    x, y, z = car.position
    x, y, z = x + ahead * cos, y + ahead * sin, z + size.height / 2
    dx, dy, dz = x - eye[0], y - eye[1], z - eye[2]
    inside = _share_inside(dx, dy, dz, cos, sin, size)
    return (x - inside * dx, y - inside * dy, z - inside * dz)


def reference_point(
    point: Vector, eye: Vector, heading: float, size: CarSize, surface: Surface | None = None
) -> tuple[float, float]:
    """The rear axle of a car whose surface a camera at `eye` saw at `point`: `surface_point` undone."""
    cos, sin = math.cos(heading), math.sin(heading)
    ahead = size.length / 2 - size.overhang
    dx, dy, dz = point[0] - eye[0], point[1] - eye[1], point[2] - eye[2]
    inside = _share_inside(dx, dy, dz, cos, sin, size)
    if surface is not None:
        beyond = surface.offset(math.atan2(dy, dx) - heading, math.atan2(-dz, math.hypot(dx, dy)))
        inside -= beyond / max(math.hypot(dx, dy, dz), 1e-9)
    return (point[0] + inside * dx - ahead * cos, point[1] + inside * dy - ahead * sin)


def _share_inside(dx: float, dy: float, dz: float, cos: float, sin: float, size: CarSize) -> float:
    """The multiple of the ray (dx, dy, dz) that lies between a car's skin and its middle."""
    along, across = abs(dx * cos + dy * sin), abs(dy * cos - dx * sin)
    return 0.5 / max(along / size.length, across / size.width, abs(dz) / size.height, 1e-9)


def match(
    sightings: Sightings,
    camera: Pose,
    predicted: tuple[float, float, float],
    spread: float,
    size: CarSize,
    others: Sequence[tuple[float, float]] = (),
    surface: Surface | None = None,
) -> Match | None:
    """The detection that is the target, or None if there is none or it could be another car.

    `camera` is the optical frame in the world. `predicted` is the target's x, y and heading at the exposure,
    `spread` the σ of that position, and `others` the rear axles of the other cars, where known.
    """
    x, y, heading = predicted
    ahead = size.length / 2 - size.overhang
    ahead_x, ahead_y = ahead * math.cos(heading), ahead * math.sin(heading)
    best, nearest, runner_up = None, math.inf, math.inf
    for detection in sightings.detections:
        point = camera.apply(detection.point)
        if not -REACH < point[2] < size.height + REACH:
            continue  # a car on a shelf, or a depth taken from the wall behind
        seen_x, seen_y = reference_point(point, camera.position, heading, size, surface)
        distance = math.hypot(seen_x - x, seen_y - y)
        # Another car's heading is unknown, so its axle may lie on any side of the middle that was seen.
        middle = (seen_x + ahead_x, seen_y + ahead_y)
        if _any_within(others, middle, distance + MARGIN + abs(ahead)):
            continue
        if distance < nearest:
            best = Match(seen_x, seen_y, detection.confidence, detection)
            nearest, runner_up = distance, nearest
        else:
            runner_up = min(runner_up, distance)
    within_reach = nearest <= math.hypot(REACH, 3 * spread)
    clear = runner_up**2 - nearest**2 >= 2 * math.log(ODDS) * (spread**2 + SCATTER**2)
    return best if within_reach and clear else None


def _any_within(places: Sequence[tuple[float, float]], point: tuple[float, float], reach: float) -> bool:
    for place in places:  # noqa: SIM110, since a generator would take longer than the arithmetic
        if math.dist(place, point) < reach:
            return True
    return False
