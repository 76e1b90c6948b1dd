"""Where cars of known pose appear in a camera's image, and how much of each can be seen.

The geometric camera and the labels for training both come from here. Plain floats, since a lockstep run
calls this for every frame of every camera.
"""

import math
from collections.abc import Iterable

from msgspec import Struct

from testbed.geometry import Pose, Vector
from testbed.lab.calibration_files import Intrinsics
from testbed.schema.inventory import CarSize

Box = tuple[float, float, float, float]  # left, top, right, bottom, in pixels
Car = tuple[str, Pose, CarSize]  # its name, its rear axle in the world, its size
NEAREST = 0.05  # a corner nearer to the lens than this is projected as if it were here


class View(Struct):
    """One car in an image."""

    name: str
    box: Box  # cut to the image
    distance: float  # from the camera to the car's middle
    framed: float  # the share of its whole box that is in the image
    unhidden: float = 1.0  # the share of `box` that no nearer car's box covers


def area(box: Box) -> float:
    """The area of a box, in square pixels."""
    return (box[2] - box[0]) * (box[3] - box[1])


def overlap(a: Box, b: Box) -> float:
    """The area that two boxes share."""
    if a[0] >= b[2] or b[0] >= a[2] or a[1] >= b[3] or b[1] >= a[3]:
        return 0.0
    return (min(a[2], b[2]) - max(a[0], b[0])) * (min(a[3], b[3]) - max(a[1], b[1]))


def box_corners(size: CarSize) -> list[Vector]:
    """The corners of a car's box, from its rear axle."""
    ends, sides = (-size.overhang, size.length - size.overhang), (-size.width / 2, size.width / 2)
    return [(x, y, z) for x in ends for y in sides for z in (0, size.height)]


def cars_in_view(camera: Pose, lens: Intrinsics, cars: Iterable[Car]) -> list[View]:
    """The cars that reach into a pinhole camera's image, nearest first. Cars stand level."""
    x, y, z, w = camera.quaternion
    rx, ry, rz = 1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y + w * z), 2.0 * (x * z - w * y)  # right
    dx, dy, dz = 2.0 * (x * y - w * z), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z + w * x)  # down
    ax, ay, az = 2.0 * (x * z + w * y), 2.0 * (y * z - w * x), 1.0 - 2.0 * (x * x + y * y)  # ahead
    eye_x, eye_y, eye_z = camera.position
    image = (0.0, 0.0, float(lens.width), float(lens.height))
    half_view = max(lens.cx, lens.width - lens.cx) / lens.fx
    views: list[View] = []
    for name, pose, size in cars:
        x, y, z = pose.position
        x, y, z = x - eye_x, y - eye_y, z - eye_z
        right, ahead = x * rx + y * ry + z * rz, x * ax + y * ay + z * az
        if ahead < NEAREST or abs(right) > half_view * (ahead + size.length) + size.length:
            continue
        heading = pose.yaw
        cos, sin = math.cos(heading), math.sin(heading)
        tail, nose, side = -size.overhang, size.length - size.overhang, size.width * 0.5
        up_r, up_d, up_a = size.height * rz, size.height * dz, size.height * az
        us: list[float] = []
        vs: list[float] = []
        for along, across in ((tail, side), (tail, -side), (nose, side), (nose, -side)):
            px, py = x + along * cos - across * sin, y + along * sin + across * cos
            r, d, a = px * rx + py * ry + z * rz, px * dx + py * dy + z * dz, px * ax + py * ay + z * az
            low, high = a if a > NEAREST else NEAREST, a + up_a if a + up_a > NEAREST else NEAREST
            us += (r / low, (r + up_r) / high)
            vs += (d / low, (d + up_d) / high)
        us.sort()  # which is quicker than min and max
        vs.sort()
        left, top = lens.cx + lens.fx * us[0], lens.cy + lens.fy * vs[0]
        right, bottom = lens.cx + lens.fx * us[-1], lens.cy + lens.fy * vs[-1]
        box, framed = (left, top, right, bottom), 1.0
        if left < 0.0 or top < 0.0 or right > image[2] or bottom > image[3]:
            framed = overlap(box, image) / area(box)
            box = (max(left, 0.0), max(top, 0.0), min(right, image[2]), min(bottom, image[3]))
        if framed > 0.0:
            middle = (tail + nose) * 0.5
            distance = math.hypot(x + middle * cos, y + middle * sin, z + size.height * 0.5)
            views.append(View(name, box, distance, framed))
    if len(views) > 1:
        views.sort(key=lambda view: view.distance)
        for index, view in enumerate(views[1:], 1):
            covered = 0.0
            for nearer in views[:index]:
                covered += overlap(view.box, nearer.box)
            if covered:
                view.unhidden = max(0.0, 1.0 - covered / area(view.box))
    return views
