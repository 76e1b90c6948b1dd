"""What a camera should report of a car that drives past it, as a linear model about a guess at its pose."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.common.least_squares import Array, Fit, Mask, rotation_of, transform
from calibration.common.ridge import Group, ridge_fit
from calibration.common.tracks import poses_at
from calibration.solvers.surface_prior import SurfaceGrid
from devices.vision.locate import surface_point
from devices.vision.view import NEAREST, box_corners
from experiments.trajectories import Trajectory
from testbed.geometry import Pose
from testbed.lab.calibration_files import Surface
from testbed.schema.inventory import CarSize

SMOOTHING = 0.04  # half the time over which velocity is taken
POSE = 7  # the first unknowns: position, rotation and time offset
FLOOR = 0.002
# The least and the most σ, as shares of a car's length, of:
LEVEL = (0.15, 0.15)  # its offset from all sides together, which includes the camera's own bias in depth
RELIEF = (0.01, 0.3)  # how that varies with the viewing angle
ASIDE = (0.003, 0.03)  # how far a box's middle lies beside or above the car's, which is fitted and not kept
ASKEW = (0.015, 0.015)  # likewise from all sides together, which a drive can hardly tell from a higher camera


@dataclass(frozen=True)
class Drive:
    """Every detection of one camera during one run, and where one car truly was."""

    captured: Array  # the camera's own stamps
    arrived: Array
    points: Array  # in the optical frame
    target: Trajectory  # its rear axle, in the world or in the frame of the car that carries the camera
    size: CarSize
    car: str = "target"

    def middles(self, times: Array) -> Array:
        """The middle of the target's box."""
        positions, rotations = poses_at(self.target, times)
        middle = (self.size.length / 2 - self.size.overhang, 0, self.size.height / 2)
        return np.asarray(positions + rotations.apply(middle))

    def velocities(self, times: Array) -> Array:
        """The velocity of that middle."""
        return np.asarray(self.middles(times + SMOOTHING) - self.middles(times - SMOOTHING)) / (2 * SMOOTHING)

    def skin(self, times: Array, camera: Pose) -> tuple[Array, Array]:
        """The point that the camera would report if the car filled its box, and the car's heading."""
        positions, rotations = poses_at(self.target, times)
        poses = list(map(Pose, positions.tolist(), rotations.as_quat().tolist()))
        points = [surface_point(pose, self.size, camera.position) for pose in poses]
        return np.reshape(points, (-1, 3)), np.array([pose.yaw for pose in poses])

    def parallax(self, times: Array, camera: Pose) -> Array:
        """From the car's middle to the middle of its box in the image, which its near corners draw aside."""
        positions, rotations = poses_at(self.target, times)
        corners = positions[:, None] + np.array(box_corners(self.size)) @ rotations.as_matrix().swapaxes(1, 2)
        seen = transform(camera.inverse(), corners)
        outline, middle = seen[..., :2] / np.maximum(seen[..., 2:], NEAREST), seen.mean(axis=1)
        aside = (outline.min(axis=1) + outline.max(axis=1)) / 2 * middle[:, 2:] - middle[:, :2]
        return np.asarray(rotation_of(camera).apply(np.column_stack([aside, np.zeros(len(times))])))

    def only(self, rows: Mask) -> "Drive":
        """The same drive with fewer detections."""
        return replace(
            self, captured=self.captured[rows], arrived=self.arrived[rows], points=self.points[rows]
        )


def elapsed(drives: list[Drive]) -> Array:
    """The time of each detection, with the drives laid end to end."""
    return np.cumsum(np.concatenate([np.diff(d.captured, prepend=d.captured[:1]) for d in drives]))


def refine(drives: list[Drive], camera: Pose, offset: float) -> tuple[Fit, dict[str, Surface]]:
    """A step in pose and time offset, and each car's surface.

    Only the true path moves with the unknowns. Were the noisy detections moved instead, their scatter
    would pass for information about a straight or circular drive.
    """
    skins, headings = zip(*(d.skin(d.captured - offset, camera) for d in drives), strict=True)
    sight = np.vstack(skins) - camera.position
    ray = sight / np.linalg.norm(sight, axis=1, keepdims=True)
    bearing, elevation = np.arctan2(ray[:, 1], ray[:, 0]), -np.arcsin(ray[:, 2])
    azimuth, zero = bearing - np.concatenate(headings), np.zeros(len(ray))
    outwards = np.column_stack([np.cos(bearing), np.sin(bearing), zero])
    left = np.column_stack([-np.sin(bearing), np.cos(bearing), zero])
    velocities = np.vstack([drive.velocities(drive.captured - offset) for drive in drives])
    arms = np.vstack([drive.middles(drive.captured - offset) for drive in drives]) - camera.position
    shifts, turns = np.broadcast_to(np.eye(3), (len(ray), 3, 3)), np.cross(np.eye(3), arms[:, None])
    columns = [-shifts, -turns.swapaxes(1, 2), -velocities[..., None]]
    # How much of the parallax a detector's boxes show depends on how it was taught to draw them.
    parallax = np.vstack([drive.parallax(drive.captured - offset, camera) for drive in drives])
    columns.append(parallax[..., None])

    groups, tables = [Group(slice(POSE, POSE + 1), 1, 1)], []
    cars = np.concatenate([[drive.car] * len(drive.points) for drive in drives])
    for car, size in {drive.car: drive.size for drive in drives}.items():
        grid = SurfaceGrid.over(elevation[cars == car])
        blend = grid.blend(azimuth, elevation) * (cars == car)[:, None]
        level, relief = grid.level(), grid.relief(1)
        for direction, basis, (least, most) in (
            (ray, level, LEVEL),
            (ray, relief, RELIEF),
            (np.cross(ray, left), level, ASKEW),
            (left, grid.relief(-1, turn=1), ASIDE),
            (np.cross(ray, left), grid.relief(1, turn=1), ASIDE),
        ):
            first = sum(part.shape[2] for part in columns)
            groups.append(
                Group(slice(first, first + basis.shape[1]), least * size.length, most * size.length)
            )
            columns.append(direction[..., None] * (blend @ basis)[:, None])
        kept = slice(groups[-5].columns.start, groups[-4].columns.stop)
        tables.append((car, size, grid, np.hstack([level, relief]), kept))

    seen = np.vstack([transform(camera, drive.points) for drive in drives]) - np.vstack(skins)
    axes = np.stack([outwards, left, np.cross(outwards, left)], axis=1)
    fit = ridge_fit(np.concatenate(columns, axis=2), seen, axes, elapsed(drives), groups, FLOOR)
    # The parallax is not kept, so the little that it adds to the distance over the floor joins the offsets.
    further = fit.x[POSE] * np.mean(np.sum(parallax * outwards, axis=1) / np.cos(elevation))
    surfaces = {
        car: grid.surface(size, basis @ fit.x[kept] + further) for car, size, grid, basis, kept in tables
    }
    return replace(fit, x=fit.x[:POSE], covariance=fit.covariance[:POSE, :POSE]), surfaces
