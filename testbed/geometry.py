"""Rigid poses in the right-handed, z-up world.

Plain floats rather than arrays: these run for every motion-capture frame, where NumPy's call overhead
is ten times the arithmetic. Constants are floats too, since Python multiplies mixed types more slowly.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeVar

from msgspec import Struct

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

MAX_GAP = 0.1  # no pose is made up across a longer loss of tracking

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]  # x, y, z, w
Angles = TypeVar("Angles", float, "NDArray[np.float64]")


def wrap(angle: Angles) -> Angles:
    """The same angle, or array of them, in [-π, π)."""
    return (angle + math.pi) % math.tau - math.pi


def within(value: float, limit: float) -> float:
    """The nearest value from −`limit` to `limit`."""
    return limit if value > limit else -limit if value < -limit else value


def multiply(a: Quaternion, b: Quaternion) -> Quaternion:
    """The rotation `b` followed by `a`."""
    ax, ay, az, aw = a
    bx, by, bz, bw = b
    return (
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
        aw * bw - ax * bx - ay * by - az * bz,
    )


def from_angles(yaw: float, pitch: float = 0.0, roll: float = 0.0) -> Quaternion:
    """Yaw about z, then pitch about the new y (positive looks down), then roll about the new x."""
    q = (0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2))
    if pitch or roll:
        q = multiply(q, (0.0, math.sin(pitch / 2), 0.0, math.cos(pitch / 2)))
        q = multiply(q, (math.sin(roll / 2), 0.0, 0.0, math.cos(roll / 2)))
    return q


class Pose(Struct, frozen=True):
    """Where a frame is in its parent: `apply` takes the frame's points to the parent's."""

    position: Vector = (0.0, 0.0, 0.0)
    quaternion: Quaternion = (0.0, 0.0, 0.0, 1.0)

    @classmethod
    def planar(cls, x: float, y: float, yaw: float) -> "Pose":
        """A pose on the floor."""
        return cls((x, y, 0.0), (0.0, 0.0, math.sin(yaw * 0.5), math.cos(yaw * 0.5)))

    @property
    def yaw(self) -> float:
        """The direction of the frame's x axis, seen from above."""
        x, y, z, w = self.quaternion
        return math.atan2(2.0 * (w * z + x * y), 1.0 - 2.0 * (y * y + z * z))

    def or_none(self) -> "Pose | None":
        """None if it changes nothing, as a rigid body's offset from its rear axle mostly does."""
        return None if self == _SAME else self

    def rotate(self, vector: Vector) -> Vector:
        """A direction in this frame, expressed in the parent."""
        x, y, z, w = self.quaternion
        a, b, c = vector
        tx, ty, tz = 2.0 * (y * c - z * b), 2.0 * (z * a - x * c), 2.0 * (x * b - y * a)
        return (a + w * tx + y * tz - z * ty, b + w * ty + z * tx - x * tz, c + w * tz + x * ty - y * tx)

    def apply(self, point: Vector) -> Vector:
        """A point in this frame, expressed in the parent."""
        a, b, c = self.rotate(point)
        x, y, z = self.position
        return (x + a, y + b, z + c)

    def __matmul__(self, child: "Pose") -> "Pose":
        """`child`, given in this frame, expressed in the parent."""
        return Pose(self.apply(child.position), multiply(self.quaternion, child.quaternion))

    def inverse(self) -> "Pose":
        """The parent's pose in this frame."""
        x, y, z, w = self.quaternion
        back = Pose(self.position, (-x, -y, -z, w))
        a, b, c = back.rotate(self.position)
        return Pose((-a, -b, -c), back.quaternion)

    def towards(self, other: "Pose", share: float) -> "Pose":
        """The pose `share` of the way to a nearby `other`."""
        (x, y, z, w), (a, b, c, d) = self.quaternion, other.quaternion
        if x * a + y * b + z * c + w * d < 0.0:
            a, b, c, d = -a, -b, -c, -d
        x, y, z, w = x + share * (a - x), y + share * (b - y), z + share * (c - z), w + share * (d - w)
        norm = math.hypot(x, y, z, w)
        (px, py, pz), (qx, qy, qz) = self.position, other.position
        position = px + share * (qx - px), py + share * (qy - py), pz + share * (qz - pz)
        return Pose(position, (x / norm, y / norm, z / norm, w / norm))


def pose_at(newest_first: Iterable[tuple[float, Pose]], time: float, patience: float) -> Pose | None:
    """The pose at `time` on a live track, or None in a gap.

    The frame after `time` may still be on its way, so the newest pose stands for `patience` seconds more.
    """
    after = None
    for stamp, pose in newest_first:
        if stamp > time:
            after = stamp, pose
        elif after is None:
            return pose if time - stamp <= patience else None
        else:
            span = after[0] - stamp
            return pose.towards(after[1], (time - stamp) / span) if span <= MAX_GAP else None
    return None


_SAME = Pose()
OPTICAL = Pose(quaternion=(-0.5, 0.5, -0.5, 0.5))
"""A camera's optical frame (x right, y down, z ahead) in a frame with x ahead and z up."""
