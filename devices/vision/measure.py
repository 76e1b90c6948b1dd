"""From a box in the colour image to a point on the car, in the camera's optical frame."""

import math

import numpy as np

from devices.readings import Detection
from devices.vision.detectors import FindCars
from devices.vision.extras import load
from devices.vision.images import Depth
from devices.vision.realsense import Frame
from devices.vision.view import Box, area
from testbed.geometry import Vector
from testbed.lab.calibration_files import Intrinsics

PATCH = 0.3  # the share of a box's width and height, about its middle, that depth is taken from
MIN_READINGS = 0.2  # the share of that patch which must not be holes
CAR_DEPTH = 0.2  # readings further than this from the patch's near quartile are not on the car
EDGE = 0.005  # a box within this share of the image's width from its edge is cut off


def detect(frame: Frame, find_cars: FindCars) -> list[Detection]:
    """The cars in a frame that can be located: whole in the image, and with a depth of their own."""
    boxes = [(box, confidence) for box, confidence in find_cars(frame.colour) if _is_whole(box, frame.lens)]
    if not boxes:
        return []
    depths = frame.depth()
    found: list[Detection] = []
    for box, confidence in sorted(boxes, key=lambda entry: -area(entry[0])):
        depth = box_depth(depths, box)
        u, v = (box[0] + box[2]) / 2, (box[1] + box[3]) / 2
        if depth is not None and not any(_lies_on(larger, u, v, depth) for larger in found):
            found.append(Detection(box, confidence, deproject(frame.lens, u, v, depth)))
    return found


def box_depth(depths: Depth, box: Box) -> float | None:
    """The depth of the nearest sizeable surface in the middle of a box, or None if it is mostly holes."""
    left, top, right, bottom = box
    inset_u, inset_v = (right - left) * (1 - PATCH) / 2, (bottom - top) * (1 - PATCH) / 2
    rows = slice(max(0, math.floor(top + inset_v)), max(0, math.ceil(bottom - inset_v)))
    patch = depths[rows, max(0, math.floor(left + inset_u)) : max(0, math.ceil(right - inset_u))]
    readings = np.sort(patch[patch > 0])
    if readings.size <= MIN_READINGS * patch.size:
        return None
    near = readings[readings.size // 4]
    return float(np.median(readings[np.abs(readings - near) < CAR_DEPTH]))


def deproject(lens: Intrinsics, u: float, v: float, depth: float) -> Vector:
    """The point that pixel (u, v) shows at this depth."""
    x, y = (u - lens.cx) / lens.fx, (v - lens.cy) / lens.fy
    if any(lens.distortion):
        straight = load("cv2").undistortPoints(np.array([[[x, y]]]), np.eye(3), np.array(lens.distortion))
        x, y = straight.ravel().tolist()
    return (x * depth, y * depth, depth)


def _is_whole(box: Box, lens: Intrinsics) -> bool:
    """The middle of a box that the image's edge cuts is not the middle of its car."""
    return min(box[0], box[1], lens.width - box[2], lens.height - box[3]) > EDGE * lens.width


def _lies_on(car: Detection, u: float, v: float, depth: float) -> bool:
    """Whether a reading came from this car: from a second box on it, or from a box on a car that it hides."""
    left, top, right, bottom = car.box
    return left < u < right and top < v < bottom and abs(depth - car.point[2]) < CAR_DEPTH
