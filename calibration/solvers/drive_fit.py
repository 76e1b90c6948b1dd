"""A camera's pose and timing, and a car's surface, from a drive past it with no board and no first guess.

The car stands on the floor, so the height of what the camera sees is known. That fixes the camera's height,
pitch and roll, which planar motion alone would leave free. A car's shape moves what is seen only along the
line of sight, so the bearings fix the pose, and the ranges then give the shape.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.common.least_squares import Array, Fit, Mask, nudge, to_pose, transform
from calibration.common.tracks import covers
from calibration.solvers.drive_model import SMOOTHING, elapsed, refine
from calibration.solvers.drive_model import Drive as Drive
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.lab.calibration_files import Surface

MIN_SIGHTINGS = 200
MIN_SPEED = 0.05  # a standing car repeats one error, and could be taken for any parked one
REACH = 0.25  # how far from the target's middle its detection may be
GUESSES, JUDGES = 400, 300  # random triples tried, and the detections that judge each
ROUNDS = 3
MAX_SCATTER = 0.15  # RMS; detections that merely happen to lie within REACH scatter more
STEADY = 0.0015  # rad, about a pixel: an error of bearing that all sightings share, so no scatter shows it
LIMITS = {
    "x": 0.025,
    "y": 0.025,
    "z": 0.025,
    "tilt about x": 0.015,
    "tilt about y": 0.015,
    "yaw": 0.015,
    "latency": 0.015,
}
ADVICE = (
    "Drive for about two minutes across its view, varying speed and heading, as `calibration_drive` does."
)


@dataclass(frozen=True)
class DriveFit:
    """The optical frame's pose, the camera's timing, and the evidence for them."""

    pose: Pose
    time_offset: float  # how much later than the exposure the camera stamps a frame
    latency: float
    times: Array  # of the sightings, with the drives laid end to end
    places: Array  # of the target at each
    fit: Fit  # of position, rotation and time offset; residuals in metres
    surfaces: dict[str, Surface]  # of each car that was seen often enough

    @property
    def deviations(self) -> Array:
        """The fit's, with what a steady error of the lens or of the boxes would add to the position's."""
        distance = np.median(np.linalg.norm(self.places - self.pose.position, axis=1))
        return np.hypot(self.fit.deviations, np.r_[[STEADY * distance] * 3, np.zeros(4)])


def fit_drives(drives: list[Drive]) -> DriveFit:
    """Calibrate one camera, or raise a `LabError` that says what the drives lack."""
    drives = _narrowed(drives, _moving)
    pose, offset = _first_guess(drives), 0.0
    for _ in range(ROUNDS):
        matched = _narrowed(drives, partial(_is_target, camera=pose, offset=offset))
        fit, surfaces = refine(matched, pose, offset)
        _require_determined(fit, slack=10)
        pose, offset = nudge(pose, fit.x), offset + float(fit.x[6])
    _require_determined(fit, slack=1)
    if np.median(np.linalg.norm(fit.residuals, axis=1)) > MAX_SCATTER:
        raise LabError(
            "its detections do not follow the target. Check the detector and the target's rigid body."
        )
    waits = np.concatenate([drive.arrived - drive.captured for drive in matched])
    places = np.vstack([drive.middles(drive.captured - offset) for drive in matched])
    seen = {car: sum(len(drive.points) for drive in matched if drive.car == car) for car in surfaces}
    surfaces = {car: surface for car, surface in surfaces.items() if seen[car] >= MIN_SIGHTINGS}
    return DriveFit(pose, offset, float(np.median(waits)) + offset, elapsed(matched), places, fit, surfaces)


def _moving(drive: Drive) -> Mask:
    speeds: Array = np.linalg.norm(drive.velocities(drive.captured), axis=1)
    return covers(drive.target, drive.captured, SMOOTHING) & (speeds > MIN_SPEED)


def _narrowed(drives: list[Drive], keep: Callable[[Drive], Mask]) -> list[Drive]:
    """The drives with only the detections to keep, if those are enough."""
    drives = [drive.only(keep(drive)) for drive in drives if len(drive.points) and len(drive.target.times)]
    if (count := sum(len(drive.points) for drive in drives)) < MIN_SIGHTINGS:
        raise LabError(
            f"it saw the moving target too seldom: {count} sightings of {MIN_SIGHTINGS} needed. {ADVICE}"
        )
    return [drive for drive in drives if len(drive.points)]


def _first_guess(drives: list[Drive]) -> Pose:
    """RANSAC: the pose, from three detections, that puts the most others on the target."""
    points = np.vstack([drive.points for drive in drives])
    middles = np.vstack([drive.middles(drive.captured) for drive in drives])
    # Parked cars fill every frame, so each place in the camera's view gets the same chance.
    _, cell, crowd = np.unique(np.round(points / REACH), axis=0, return_inverse=True, return_counts=True)
    chance = 1 / np.sqrt(crowd[cell.ravel()])
    random = np.random.default_rng(0)
    judges = random.choice(len(points), JUDGES, p=chance / chance.sum())
    points, middles = points[judges], middles[judges]

    def support(pose: Pose) -> Mask:
        return np.asarray(np.linalg.norm(transform(pose, points) - middles, axis=1) < REACH)

    guesses = (_align(points[rows], middles[rows]) for rows in random.integers(JUDGES, size=(GUESSES, 3)))
    best = max(guesses, key=lambda pose: np.count_nonzero(support(pose)))
    agreed = support(best)
    return _align(points[agreed], middles[agreed]) if agreed.any() else best


def _align(points: Array, onto: Array) -> Pose:
    """Kabsch's rigid fit."""
    U, _, Vt = np.linalg.svd((onto - onto.mean(axis=0)).T @ (points - points.mean(axis=0)))
    R = U @ np.diag([1, 1, np.linalg.det(U @ Vt)]) @ Vt
    return to_pose(onto.mean(axis=0) - R @ points.mean(axis=0), Rotation.from_matrix(R))


def _is_target(drive: Drive, camera: Pose, offset: float) -> Mask:
    """In each frame, the detection nearest to the target, if it is near enough."""
    times = drive.captured - offset
    distance: Array = np.linalg.norm(transform(camera, drive.points) - drive.middles(times), axis=1)
    order = np.argsort(distance)
    nearest = np.zeros(len(times), bool)
    nearest[order[np.unique(times[order], return_index=True)[1]]] = True
    return nearest & (distance < REACH + drive.size.length / 2) & covers(drive.target, times, SMOOTHING)


def _require_determined(fit: Fit, slack: float) -> None:
    loose = [
        name
        for (name, limit), sigma in zip(LIMITS.items(), fit.deviations, strict=True)
        if not sigma < slack * limit
    ]
    if loose:
        raise LabError(
            f"the drive leaves its {', '.join(loose)} undetermined. At one speed on a circle or a line, "
            f"latency cannot be told from a turn or a shift of the camera. {ADVICE}"
        )
