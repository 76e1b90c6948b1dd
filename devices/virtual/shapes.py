"""What a virtual car looks like inside its `size` box. No measuring code knows of this."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from devices.vision.measure import PATCH, nearest_surface
from devices.vision.view import NEAREST, box_corners
from testbed.geometry import Pose, Vector
from testbed.schema.inventory import CarSize, Shape

Material = Literal["paint", "glass", "tyre", "deck", "board"]
RAYS = 9  # across and down the patch that depth is taken from
WALL = 10.0  # the depth of whatever lies behind a car, if not the floor
BODY = 0.4  # as a share of the width, from the middle: only wheels lie further out


class Block(NamedTuple):
    """A part of a car, by its lowest and highest corners."""

    low: Vector
    high: Vector
    material: Material


# In shares of the box: from the tail, from the middle to the left, and from the floor.
_WHEELS = [Block((x, y, 0), (x + 0.18, y + 0.1, 0.5), "tyre") for x in (0.12, 0.7) for y in (-0.5, BODY)]
_SHAPES: dict[Shape, list[Block]] = {
    "shell": [
        Block((0, -BODY, 0.12), (1, BODY, 0.55), "paint"),
        Block((0.2, -0.36, 0.55), (0.66, 0.36, 1), "glass"),
        *_WHEELS,
    ],
    "chassis": [
        Block((0, -0.33, 0.12), (1, 0.33, 0.48), "deck"),
        Block((0.12, -0.1, 0.48), (0.36, 0.28, 0.6), "board"),  # off to one side, as a battery often is
        Block((0.68, -0.13, 0.48), (0.8, 0.13, 1), "paint"),  # a camera's mast
        *_WHEELS,
    ],
}
_SPREAD = (np.array(list(np.ndindex(RAYS, RAYS))) + 0.5) / RAYS - 0.5


@cache
def blocks(shape: Shape, size: CarSize) -> list[Block]:
    """The parts of a shell or a chassis, in metres from the rear axle."""

    def placed(x: float, y: float, z: float) -> Vector:
        return (x * size.length - size.overhang, y * size.width, z * size.height)

    return [Block(placed(*low), placed(*high), material) for low, high, material in _SHAPES[shape]]


def back_to_front(shape: Shape, size: CarSize, eye: Vector) -> list[Block]:
    """The parts in the order in which to paint them, for an eye in the car's frame."""

    def side(y: float) -> int:
        return 0 if abs(y) < BODY * size.width else 1 if y > 0 else -1

    def remoteness(block: Block) -> tuple[float, ...]:
        low, high, _ = block
        gaps = (max(low[axis] - eye[axis], eye[axis] - high[axis], 0) for axis in (2, 0))
        return (abs(side((low[1] + high[1]) / 2) - side(eye[1])), *gaps)

    return sorted(blocks(shape, size), key=remoteness, reverse=True)


def seen_point(shape: Shape, size: CarSize, camera: Pose) -> Vector:
    """What a faultless detector and depth camera report, in the optical frame. `camera` is in the car's."""
    corners, parts = _arrays(shape, size)
    axes = np.array([camera.rotate(axis) for axis in ((1, 0, 0), (0, 1, 0), (0, 0, 1))])
    seen = (corners - camera.position) @ axes.T
    outline = seen[:, :2] / np.maximum(seen[:, 2:], NEAREST)
    low, high = outline.min(axis=0), outline.max(axis=0)
    rays = ((low + high) / 2 + PATCH * (high - low) * _SPREAD) @ axes[:2] + axes[2] + 1e-12
    crossings = (parts - camera.position)[:, :, None] / rays
    enters, leaves = crossings.min(axis=1).max(axis=2), crossings.max(axis=1).min(axis=2)
    behind = np.where(rays[:, 2] < 0, np.minimum(-camera.position[2] / rays[:, 2], WALL), WALL)
    depth = nearest_surface(np.where(enters < leaves, enters, behind).min(axis=0))
    x, y = ((low + high) / 2 * depth).tolist()
    return (x, y, depth)


@cache
def _arrays(shape: Shape, size: CarSize) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The corners of the box, and the two of each part."""
    return np.array(box_corners(size)), np.array([part[:2] for part in blocks(shape, size)])
