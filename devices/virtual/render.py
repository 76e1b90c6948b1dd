"""Colour and depth images of cars in a room, painted face by face from the back to the front."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from devices.virtual.shapes import Block, back_to_front
from devices.vision.images import Depth, Image
from devices.vision.view import Car
from testbed.geometry import Pose, Vector
from testbed.lab.calibration_files import Intrinsics
from testbed.schema.inventory import CarSize, Shape

Colour = tuple[float, float, float]  # blue, green, red
Shapes = Mapping[str, Shape] | None  # by a car's name; a box if it has none
FLOOR, LINE, WALL, DOOR = (104, 102, 100), (170, 170, 170), (200, 208, 212), (90, 120, 150)
PAINT, TYRE, GLASS = (40, 40, 200), (25, 25, 25), (70, 55, 45)  # all cars look alike, as a fleet's do
DECK, BOARD = (58, 50, 46), (60, 130, 30)
MATERIALS = {  # the colours of the sides and of the top
    "paint": (PAINT, PAINT),
    "glass": (GLASS, PAINT),
    "tyre": (TYRE, TYRE),
    "deck": (DECK, DECK),
    "board": (BOARD, BOARD),
}
ROOM = (8, 5, 3)  # half its length, half its width, its height
SUBPIXELS = 4  # bits


class Face(NamedTuple):
    """A convex polygon, anticlockwise from the side that can be seen. Paint on a face is not `solid`."""

    corners: Sequence[Vector]
    colour: Colour
    solid: bool = True


def render_colour(camera: Pose, lens: Intrinsics, cars: Sequence[Car], shapes: Shapes = None) -> Image:
    """What a colour camera with this optical frame sees."""
    image = np.full((lens.height, lens.width, 3), 230, np.uint8)
    for face, outline, _ in _project(camera, lens, cars, shapes, solid_only=False):
        cv2.fillConvexPoly(image, outline, face.colour, cv2.LINE_AA, SUBPIXELS)
    return image


def render_inverse_depth(camera: Pose, lens: Intrinsics, cars: Sequence[Car], shapes: Shapes = None) -> Depth:
    """One over each pixel's exact depth, which is what stereo measures; 0 where there is nothing."""
    image = np.zeros((lens.height, lens.width), np.float32)
    xs = (np.arange(lens.width, dtype=np.float32) - lens.cx) / lens.fx
    ys = (np.arange(lens.height, dtype=np.float32)[:, None] - lens.cy) / lens.fy
    for _, outline, (a, b, c) in _project(camera, lens, cars, shapes, solid_only=True):
        left, top = np.maximum(outline.min(axis=0) >> SUBPIXELS, 0)
        right, bottom = (outline.max(axis=0) >> SUBPIXELS) + 2
        window = image[top:bottom, left:right]
        mask = np.zeros(window.shape, np.uint8)
        cv2.fillConvexPoly(mask, outline - (np.array([left, top]) << SUBPIXELS), (1,), cv2.LINE_8, SUBPIXELS)
        np.copyto(window, a * xs[left:right] + (b * ys[top:bottom] + c), where=mask.view(bool))
    return image


def _project(
    camera: Pose, lens: Intrinsics, cars: Sequence[Car], shapes: Shapes, solid_only: bool
) -> Iterator[tuple[Face, NDArray[np.int32], Vector]]:
    """Each visible face in painting order, with its outline and its plane as 1/z = a x/z + b y/z + c."""
    from_world = camera.inverse()
    things = [(from_world, _room())]
    for name, pose, size in sorted(cars, key=lambda car: -math.dist(car[1].position, camera.position)):
        shape, eye = (shapes or {}).get(name, "box"), pose.inverse().apply(camera.position)
        parts = [_car(size)] if shape == "box" else map(_part, back_to_front(shape, size, eye))
        things.append((from_world @ pose, [face for part in parts for face in part]))
    for pose, faces in things:
        eye_x, eye_y, eye_z = pose.inverse().position
        for face in faces:
            x, y, z = face.corners[0]
            turned_away = _dot(_normal(face.corners), (eye_x - x, eye_y - y, eye_z - z)) < 0
            if turned_away or (solid_only and not face.solid):
                continue
            corners = [pose.apply(corner) for corner in face.corners]
            normal = _normal(corners)
            distance = _dot(normal, corners[0])
            if distance < -1e-9 and len(corners := _clip(corners, lens)) > 2:
                pixels = [(lens.cx + lens.fx * x / z, lens.cy + lens.fy * y / z) for x, y, z in corners]
                outline = np.rint(np.array(pixels) * 2**SUBPIXELS).astype(np.int32)
                yield face, outline, (normal[0] / distance, normal[1] / distance, normal[2] / distance)


def _clip(corners: list[Vector], lens: Intrinsics) -> list[Vector]:
    """The part of a polygon that lies in the camera's field of view."""
    for side in (
        (lens.fx, 0.0, lens.cx + 1),
        (-lens.fx, 0.0, lens.width - lens.cx - 1),
        (0.0, lens.fy, lens.cy + 1),
        (0.0, -lens.fy, lens.height - lens.cy - 1),
    ):
        heights = [_dot(side, corner) for corner in corners]
        kept = []
        for index, (corner, height) in enumerate(zip(corners, heights, strict=True)):
            before, height_before = corners[index - 1], heights[index - 1]
            if (height > 0) != (height_before > 0):
                share = height / (height - height_before)
                x, y, z = (a + share * (b - a) for a, b in zip(corner, before, strict=True))
                kept.append((x, y, z))
            if height > 0:
                kept.append(corner)
        corners = kept
    return corners


def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _normal(corners: Sequence[Vector]) -> Vector:
    (x, y, z), (ax, ay, az), (bx, by, bz) = corners[:3]
    ax, ay, az, bx, by, bz = ax - x, ay - y, az - z, bx - x, by - y, bz - z
    return (ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx)


def _level(x0: float, x1: float, y0: float, y1: float, z: float) -> list[Vector]:
    """A rectangle that faces up."""
    return [(x0, y0, z), (x1, y0, z), (x1, y1, z), (x0, y1, z)]


def _upright(start: Vector, end: Vector, top: float) -> list[Vector]:
    """A rectangle that faces right of the way from `start` to `end`."""
    return [start, end, (end[0], end[1], top), (start[0], start[1], top)]


def _shade(colour: Colour, light: float) -> Colour:
    return (colour[0] * light, colour[1] * light, colour[2] * light)


def _block(base: list[Vector], top: float, sides: Colour, roof: Colour = PAINT) -> list[Face]:
    walls = [
        Face(_upright(base[i - 1], base[i], top), _shade(sides, 0.85 if i % 2 else 0.65)) for i in range(4)
    ]
    return [*walls, Face([(x, y, top) for x, y, _ in base], roof)]


@cache
def _part(block: Block) -> list[Face]:
    (x0, y0, bottom), (x1, y1, top), material = block
    return _block(_level(x0, x1, y0, y1, bottom), top, *MATERIALS[material])


@cache
def _room() -> list[Face]:
    """A floor with a line every metre, and four walls that each have a door."""
    x, y, height = ROOM
    faces = [Face(_level(-100, 100, -100, 100, 0), FLOOR)]
    faces += [Face(_level(at - 0.01, at + 0.01, -y, y, 0), LINE, False) for at in range(1 - x, x)]
    faces += [Face(_level(-x, x, at - 0.01, at + 0.01, 0), LINE, False) for at in range(1 - y, y)]
    base = _level(-x, x, -y, y, 0)
    for index in range(4):
        start, end = base[index], base[index - 1]
        left, right = (Pose(start).towards(Pose(end), share).position for share in (0.3, 0.4))
        faces.append(Face(_upright(start, end, height), _shade(WALL, 1.0 if index % 2 else 0.88)))
        faces.append(Face(_upright(left, right, 2.0), DOOR, False))
    return faces


@cache
def _car(size: CarSize) -> list[Face]:
    """The `box` shape: a body and a cabin that nearly fill it, with wheels painted on."""
    tail, nose, side = -size.overhang, size.length - size.overhang, size.width / 2
    radius, waist = 0.25 * size.height, 0.7 * size.height
    cabin = _level(tail + 0.05 * size.length, nose - 0.2 * size.length, -0.9 * side, 0.9 * side, waist)
    faces = _block(_level(tail, nose, -side, side, radius / 2), waist, PAINT)
    for axle in (tail + 0.2 * size.length, nose - 0.2 * size.length):
        for y, turn in ((-side, math.tau / 10), (side, -math.tau / 10)):
            rim = [
                (axle + radius * math.cos(i * turn), y, radius * (1 + math.sin(i * turn))) for i in range(10)
            ]
            faces.append(Face(rim, TYRE))
    return faces + _block(cabin, size.height, GLASS)
