"""A camera's pose from images of a board whose own pose is known."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from calibration.boards.views import View, board_in_camera, project, skip
from calibration.common.least_squares import Array, invert, nudge, rms, separation, transform
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.lab.calibration_files import Intrinsics

PLACEMENT_ERROR = np.array([0.002] * 3 + [math.radians(0.3)] * 3)  # σ of a board's stated pose
PIXEL_ERROR = 0.2  # the least σ that a corner is credited with
MAX_RMS = 2.0  # pixels
AGREEMENT = 0.05  # how far a view may put the camera from the others, as a share of the board's distance


@dataclass(frozen=True)
class Shot:
    """A view, with the board's pose in the frame in which the camera stands still."""

    view: View
    board: Pose

    def errors(self, camera: Pose, lens: Intrinsics, slip: Array) -> Array:
        """Seen less predicted pixels, if the board really lay `slip` away from its stated pose."""
        board = camera.inverse() @ nudge(self.board, slip)
        return self.view.corners.pixels - project(transform(board, self.view.corners.points), lens)


@dataclass(frozen=True)
class BoardFit:
    """The optical frame's pose, and the evidence for it."""

    pose: Pose
    deviations: Array  # of position, then rotation
    shots: list[Shot]
    residuals: list[Array]  # in pixels, with each board exactly where it was said to be
    held_out: float | None  # RMS in pixels of each placement under a fit to the others; None with just one


def fit_board_pose(shots: list[Shot], lens: Intrinsics) -> BoardFit:
    """Fit the camera to every placement of the board, leaving out those that disagree with most."""
    shots, start = _agreeing(shots, lens)
    pose, deviations, error = _solve(shots, lens, start)
    if error > MAX_RMS:
        raise LabError(
            f"no pose fits these views: the error is {error:.1f} px. Check the board size, --square, the "
            "intrinsics and the board's stated poses."
        )
    held_out = []
    for board in dict.fromkeys(shot.board for shot in shots):
        if others := [shot for shot in shots if shot.board != board]:
            without = _solve(others, lens, pose)[0]
            held_out += [shot.errors(without, lens, np.zeros(6)) for shot in shots if shot.board == board]
    residuals = [shot.errors(pose, lens, np.zeros(6)) for shot in shots]
    return BoardFit(pose, deviations, shots, residuals, rms(np.vstack(held_out)) if held_out else None)


def _agreeing(shots: list[Shot], lens: Intrinsics) -> tuple[list[Shot], Pose]:
    """The largest group of shots that each put the camera in much the same place, and that place."""
    cameras = [shot.board @ board_in_camera(shot.view.corners, lens).inverse() for shot in shots]
    reach = max(math.dist(c.position, shot.board.position) for c, shot in zip(cameras, shots, strict=True))
    gaps = np.array([[separation(a, b) for b in cameras] for a in cameras])
    agree = (gaps[..., 0] < AGREEMENT * reach) & (gaps[..., 1] < AGREEMENT)
    best = int(np.argmax(agree.sum(axis=1)))
    if 2 * agree[best].sum() <= len(shots):
        raise LabError(
            f"the views disagree about where the camera is, by up to {gaps[..., 0].max():.2f} m. Check "
            "--square, and that the board's poses are right and in the order of the images' names."
        )
    for index in np.flatnonzero(~agree[best]):
        distance, angle = gaps[best, index]
        skip(
            shots[index].view.path,
            f"it puts the camera {distance:.2f} m and {math.degrees(angle):.1f}° from the others",
        )
    return [shot for shot, kept in zip(shots, agree[best], strict=True) if kept], cameras[best]


def _solve(shots: list[Shot], lens: Intrinsics, start: Pose) -> tuple[Pose, Array, float]:
    """The pose, its deviations and the pixel error. Each placement may slip by about `PLACEMENT_ERROR`.

    Without that freedom a thousand sharp corners would claim more than the tape measure that placed them.
    """
    placements = list(dict.fromkeys(shot.board for shot in shots))

    def pixels(x: Array) -> Array:
        camera, slips = nudge(start, x), x[6:].reshape(-1, 6)
        return np.vstack([shot.errors(camera, lens, slips[placements.index(shot.board)]) for shot in shots])

    def scaled(x: Array, sigma: float) -> Array:
        return np.append(pixels(x) / sigma, x[6:].reshape(-1, 6) / PLACEMENT_ERROR)

    x, sigma = np.zeros(6 + 6 * len(placements)), PIXEL_ERROR
    for _ in range(2):
        solution = least_squares(scaled, x, x_scale="jac", ftol=1e-4, args=(sigma,))
        x, error = solution.x, rms(pixels(solution.x))
        sigma = max(PIXEL_ERROR, error / math.sqrt(2))
    return nudge(start, x), np.sqrt(np.diag(invert(solution.jac.T @ solution.jac)))[:6], error
