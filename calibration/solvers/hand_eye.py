"""Hand-eye calibration: where a camera sits on a tracked body, and how their clocks differ.

With the body's pose B in the world, the camera's pose C in a fixed board's frame, the mount X and the board's
pose Y, every moment obeys B(t + offset)·X = Y·C(t).
"""

import math
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from scipy.signal import correlate, correlation_lags
from scipy.spatial.transform import Rotation

from calibration.common.least_squares import Array, Fit, nudge, robust_fit, rotation_of, to_pose, transform
from calibration.common.tracks import covers, poses_at, shifted
from experiments.trajectories import Trajectory, interpolate
from testbed.errors import InputError, LabError
from testbed.geometry import Pose

MIN_POSES = 60
MIN_SECONDS, MAX_SECONDS = 5, 3600
STEP, SPAN = 0.02, 0.2  # turn rates are compared every STEP, each taken over SPAN
MIN_CORRELATION = 0.6
MIN_TILT = math.radians(3)  # how far the steadiest axis swings in a tenth of the poses
START_POSES = 60  # for Park's method, whose cost grows with the square of their number
MAX_ERRORS = (0.05, math.radians(5))  # median residuals
MAX_DEVIATIONS = (0.02, math.radians(2), 0.02)  # position, rotation, clock offset
ADVICE = "Pick the body up and turn it by 30° or more about all three axes, with the board in view."


@dataclass(frozen=True)
class Mount:
    """The optical frame in the body's frame, and the evidence for it."""

    pose: Pose
    clock_offset: float  # the body's clock minus the camera's
    times: Array  # of the samples, from the camera's first
    fit: Fit  # of position, rotation and clock offset, then the board's pose; residuals in metres and radians


def solve_mount(body: Trajectory, camera: Trajectory) -> Mount:
    """Find the clock offset, start from Park's method, refine everything together, and refuse if unsure."""
    for name, track in (("body", body), ("camera", camera)):
        if track.quaternions is None:
            raise InputError(f"{track.name} has no rotations: give rows of t, x, y, z, qx, qy, qz, qw.")
        span = np.ptp(track.times) if len(track.times) else 0
        if len(track.times) < MIN_POSES or not MIN_SECONDS <= span <= MAX_SECONDS:
            raise InputError(
                f"the {name} has {len(track.times)} poses over {span:.4g} s. Record at least {MIN_POSES}, "
                f"over {MIN_SECONDS} to {MAX_SECONDS} s, with stamps in seconds."
            )
    _require_tilt(Rotation.from_quat(body.quaternions))
    start = camera.times[0]
    offset = clock_offset(body, camera)
    body, camera = shifted(body, -start - offset), shifted(camera, -start)
    shared = covers(body, camera.times, margin=2 * STEP)
    if np.count_nonzero(shared) < MIN_POSES:
        raise LabError(f"the body was tracked at fewer than {MIN_POSES} of the camera's poses. Record again.")
    camera = interpolate(camera, camera.times[shared])[0]
    _require_tilt(poses_at(body, camera.times)[1])
    X, Y = _first_guess(body, camera)
    views = Rotation.from_quat(camera.quaternions)

    def residuals(x: Array) -> Array:
        mount, board = nudge(X, x[:6]), nudge(Y, x[7:])
        positions, rotations = poses_at(body, camera.times + x[6])
        shift = positions + rotations.apply(mount.position) - transform(board, camera.positions)
        turn = rotations * rotation_of(mount) * (rotation_of(board) * views).inv()
        return np.hstack([shift, turn.as_rotvec()])

    fit = robust_fit(residuals, np.zeros(13), floor=1e-4)
    _require_support(fit)
    return Mount(nudge(X, fit.x), offset + float(fit.x[6]), camera.times, fit)


def clock_offset(body: Trajectory, camera: Trajectory) -> float:
    """The shift that best matches the two turn rates, which are equal wherever the camera is mounted."""
    (a, has_a), (b, has_b) = _turn_rate(body), _turn_rate(camera)
    count = np.maximum(correlate(has_a, has_b), 1)
    sum_a, sum_b = correlate(a, has_b), correlate(has_a, b)
    product = correlate(a, b) - sum_a * sum_b / count
    power = (correlate(a * a, has_b) - sum_a**2 / count) * (correlate(has_a, b * b) - sum_b**2 / count)
    score = np.where(count > count.max() / 3, product / np.sqrt(np.maximum(power, 1e-9)), 0)
    if score.max() < MIN_CORRELATION:
        raise LabError(
            "the two streams do not show the same motion at any clock offset (best correlation "
            f"{score.max():.2f}). Check that they are of one recording, and turn the body briskly and "
            "unevenly."
        )
    lag = correlation_lags(len(a), len(b))[np.argmax(score)]
    return float(body.times[0] - camera.times[0] + lag * STEP)


def _turn_rate(track: Trajectory) -> tuple[Array, Array]:
    """The rate of turn every `STEP` from the track's start, and 1 where it is known (both 0 elsewhere)."""
    times = track.times[0] + np.arange(0, np.ptp(track.times), STEP)
    rate = (
        poses_at(track, times - SPAN / 2)[1].inv() * poses_at(track, times + SPAN / 2)[1]
    ).magnitude() / SPAN
    known = covers(track, times, margin=SPAN / 2)
    ceiling = np.percentile(rate, 90)  # or one flipped pose would outweigh the rest
    return np.minimum(rate, ceiling) * known, known.astype(float)


def _require_tilt(rotations: Any) -> None:
    """Refuse turns about one axis alone: they leave the camera's place along that axis free."""
    R = rotations.as_matrix()
    steadiest = np.linalg.svd(R.mean(axis=0))[2][0]
    axes = R @ steadiest
    tilt = float(np.percentile(np.linalg.norm(axes - np.median(axes, axis=0), axis=1), 90))
    if tilt < MIN_TILT:
        raise LabError(
            "the motion is yaw-only: the body turns about one axis at most (it tilts by "
            f"{math.degrees(tilt):.1f}°), which leaves the camera's height undetermined. {ADVICE} For a car "
            "that stays on the floor, use `python -m calibration.extrinsics`, which takes the height from "
            "the floor."
        )


def _first_guess(body: Trajectory, camera: Trajectory) -> tuple[Pose, Pose]:
    """X by Park's method, and the Y that goes with it."""
    chosen = np.linspace(0, len(camera.times) - 1, START_POSES).astype(int)
    positions, rotations = poses_at(body, camera.times[chosen])
    back = Rotation.from_quat(camera.quaternions)[chosen].inv()
    board_in_camera = -back.apply(camera.positions[chosen])
    R, t = cv2.calibrateHandEye(
        list(rotations.as_matrix()),
        list(positions),
        list(back.as_matrix()),
        list(board_in_camera),
        method=cv2.CALIB_HAND_EYE_PARK,
    )
    if not np.isfinite(R).all() or np.linalg.det(R) < 0.5:
        raise _misfit("Park's method has no solution")
    X = to_pose(t, Rotation.from_matrix(R))
    boards = positions + rotations.apply(transform(X, board_in_camera))
    return X, to_pose(np.median(boards, axis=0), (rotations * rotation_of(X) * back).mean())


def _require_support(fit: Fit) -> None:
    shift, turn = (np.median(np.linalg.norm(part, axis=1)) for part in np.hsplit(fit.residuals, 2))
    if shift > MAX_ERRORS[0] or turn > MAX_ERRORS[1]:
        raise _misfit(f"the typical error is {shift * 1000:.0f} mm and {math.degrees(turn):.1f}°")
    position, rotation, clock = worst = fit.deviations[:3].max(), fit.deviations[3:6].max(), fit.deviations[6]
    if np.any(np.greater(worst, MAX_DEVIATIONS)):
        raise LabError(
            f"this motion leaves the mount undetermined: ± {position * 1000:.0f} mm, "
            f"± {math.degrees(rotation):.1f}°, ± {clock * 1000:.0f} ms. {ADVICE}"
        )


def _misfit(evidence: str) -> LabError:
    return LabError(
        f"no rigid mount fits the two streams: {evidence}. Check that --camera holds the camera's pose in "
        "the board's frame (not the reverse), that both are in metres, and that quaternions are x y z w."
    )
