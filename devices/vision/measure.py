"""From a box in the colour image to a point on the car, in the camera's optical frame."""

import math
from functools import cache

import numpy as np

from devices.readings import Detection, Sightings
from devices.vision.detectors import FindCars
from devices.vision.images import Depth
from devices.vision.realsense import Frame
from devices.vision.view import Box, area, overlap
from testbed.errors import LabError
from testbed.geometry import Vector
from testbed.lab.calibration_files import Intrinsics

PATCH = 0.3  # the share of a box's width and height, about its middle, that depth is taken from
MIN_READINGS = 0.2  # the share of that patch which must not be holes
MIN_CLEAR = 0.25  # the least share of it that is used alone, when a smaller box covers the rest
CAR_DEPTH = 0.2  # readings further than this from the patch's near quartile are not on the car
EDGE = 0.005  # a box within this share of the image's width from its edge is cut off


def sight(frame: Frame, number: int, find_cars: FindCars | None) -> Sightings:
    """The cars in a frame that can be located: whole in the image, and with a depth of their own."""
    boxes = (
        [entry for entry in find_cars(frame.colour) if _is_whole(entry[0], frame.lens)] if find_cars else []
    )
    whole = cache(frame.depth)
    found: list[Detection] = []
    without_depth = 0
    boxes.sort(key=lambda entry: -area(entry[0]))
    for rank, (box, confidence) in enumerate(boxes, 1):
        u, v = (box[0] + box[2]) / 2, (box[1] + box[3]) / 2
        patch = _clear_of(_middle(box), [smaller for smaller, _ in boxes[rank:]])
        ray, window = frame.lens.ray(u, v), _window(patch, frame.lens)
        depth = None
        if ray and window:
            depth = _surface(*frame.readings(window)) if frame.readings else _patch_depth(whole(), patch)
        if ray is None or depth is None:
            without_depth += 1
        elif not any(_lies_on(larger, u, v, depth) for larger in found):
            found.append(Detection(box, confidence, (ray[0] * depth, ray[1] * depth, depth)))
    return Sightings(frame.captured, number, found, without_depth, frame.late, frame.restamped)


def detect(frame: Frame, find_cars: FindCars) -> list[Detection]:
    """The detections of `sight` alone."""
    return sight(frame, 0, find_cars).detections


def box_depth(depths: Depth, box: Box) -> float | None:
    """The depth of the nearest sizeable surface in the middle of a box, or None if it is mostly holes."""
    return _patch_depth(depths, _middle(box))


def _patch_depth(depths: Depth, pixels: Box) -> float | None:
    left, top, right, bottom = pixels
    rows = slice(max(0, math.floor(top)), max(0, math.ceil(bottom)))
    patch = depths[rows, max(0, math.floor(left)) : max(0, math.ceil(right))]
    return _surface(patch[patch > 0], patch.size)


def _middle(box: Box) -> Box:
    left, top, right, bottom = box
    inset_u, inset_v = (right - left) * (1 - PATCH) / 2, (bottom - top) * (1 - PATCH) / 2
    return left + inset_u, top + inset_v, right - inset_u, bottom - inset_v


def _clear_of(patch: Box, others: list[Box]) -> Box:
    """The most of a patch that lies beside these boxes: a detector may stretch a box over a car behind."""
    for other in others:
        if overlap(patch, other):
            left, top, right, bottom = patch
            above, below = (left, top, right, other[1]), (left, other[3], right, bottom)
            beside = max(
                above, below, (left, top, other[0], bottom), (other[2], top, right, bottom), key=area
            )
            if area(beside) >= MIN_CLEAR * area(patch):
                patch = beside
    return patch


def _window(patch: Box, lens: Intrinsics) -> Box | None:
    """A patch in x/z and y/z."""
    left, top, right, bottom = patch
    first, last = lens.ray(left, top), lens.ray(right, bottom)
    return (*first, *last) if first and last else None


def _surface(readings: Depth, pixels: float) -> float | None:
    return nearest_surface(readings) if readings.size > MIN_READINGS * pixels else None


def nearest_surface(readings: Depth) -> float:
    """The depth of the nearest surface that a quarter of the readings lie on or in front of."""
    near = np.sort(readings)[readings.size // 4]
    return float(np.median(readings[np.abs(readings - near) < CAR_DEPTH]))


def deproject(lens: Intrinsics, u: float, v: float, depth: float) -> Vector:
    """The point that pixel (u, v) shows at this depth."""
    if (ray := lens.ray(u, v)) is None:
        raise LabError(f"the lens folds over before pixel ({u:.0f}, {v:.0f}): calibrate it again.")
    return (ray[0] * depth, ray[1] * depth, depth)


def _is_whole(box: Box, lens: Intrinsics) -> bool:
    """The middle of a box that the image's edge cuts is not the middle of its car."""
    return min(box[0], box[1], lens.width - box[2], lens.height - box[3]) > EDGE * lens.width


def _lies_on(car: Detection, u: float, v: float, depth: float) -> bool:
    """Whether a reading came from this car: from a second box on it, or from a box on a car that it hides."""
    left, top, right, bottom = car.box
    return left < u < right and top < v < bottom and abs(depth - car.point[2]) < CAR_DEPTH
