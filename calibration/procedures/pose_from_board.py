"""`calibration.extrinsics` with a board: gathering its images and poses, live or from files."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from calibration.boards.patterns import Board
from calibration.boards.views import find_views, image_files
from calibration.common.least_squares import rms, to_pose, to_vector
from calibration.common.saving import Result, camera_calibration
from calibration.common.tracks import poses_at, track_of
from calibration.procedures.capture import LENS, Frame, keep_lens, keep_views
from calibration.solvers.board_pose import Shot, fit_board_pose
from calibration.solvers.residual_plots import corner_residuals
from experiments.trajectories import read_trajectory, write_tum
from testbed.cli import say
from testbed.errors import InputError
from testbed.geometry import Pose, from_angles
from testbed.lab.calibration_files import Intrinsics, camera_frame, read_intrinsics
from testbed.lab.opening import Lab
from testbed.schema.inventory import Device

POSES = "board_poses.txt"  # beside captured images: a TUM row for each, in the order of their names


def parse_placement(text: str) -> Pose:
    """A pose from X,Y,Z,YAW[,PITCH,ROLL]."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in (4, 6) or not all(map(math.isfinite, numbers)):
        raise InputError(f"--board-at {text}: give X,Y,Z,YAW or X,Y,Z,YAW,PITCH,ROLL, in metres and radians.")
    if max(map(abs, numbers[3:])) > math.tau:
        raise InputError(f"--board-at {text}: its angles look like degrees; give radians.")
    return Pose(to_vector(numbers[:3]), from_angles(*numbers[3:]))


def board_pose(frame: Frame, device: Device, placement: Pose, body: str | None) -> Pose:
    """The board in the camera's `camera_frame`, from its placement in the world or on a rigid body."""
    if body is not None:
        placement = frame.body(body) @ placement
    if device.role == "rsu":
        return placement
    return (frame.body(device.rigid_body) @ device.rear_axle.pose()).inverse() @ placement


def capture_board(
    frames: Iterator[Frame],
    device: Device,
    board: Board,
    placement: Pose,
    body: str | None,
    views: int,
    folder: Path,
) -> None:
    """Fill a folder with all that `calibrate_from_images` needs. An untracked board gives one view."""
    poses: list[tuple[float, Pose]] = []
    for frame in keep_views(frames, board, views if body else 1, folder):
        poses.append((len(poses), board_pose(frame, device, placement, body)))
        write_tum(folder / POSES, track_of(poses))
        keep_lens(frame, folder)


def calibrate_from_images(
    lab: Lab, name: str, board: Board, images: Path, placements: list[Pose], intrinsics: Path | None
) -> Result:
    """Calibrate from an image or a folder of them, with one placement for all or one for each."""
    device = lab.inventory.devices[name]
    files = image_files([images])
    poses = placements or _saved_poses(images)
    if len(poses) not in (1, len(files)):
        raise InputError(
            f"{images} has {len(files)} images and {len(poses)} board poses: give one, or one each."
        )
    boards = dict(zip(files, itertools.cycle(poses)))
    views = find_views(files, board)
    lens = _lens(lab, device, images, intrinsics, views[0].size)
    fit = fit_board_pose([Shot(view, boards[view.path]) for view in views], lens)
    evidence = {"views": len(fit.shots), "rms_px": rms(np.vstack(fit.residuals))}
    if fit.held_out is None:
        say("warning: with the board in one place, nothing checks its stated pose. Add a second place.")
    else:
        evidence["held_out_rms_px"] = fit.held_out
    calibration = camera_calibration(
        f"views of {board.flags}", camera_frame(device), fit.pose, fit.deviations, evidence
    )
    picture = corner_residuals(f"{name}: pose from a board", [shot.view for shot in fit.shots], fit.residuals)
    return Result(replace(calibration, resolution=views[0].size), picture)


def _saved_poses(images: Path) -> list[Pose]:
    if not (images / POSES).exists():
        raise InputError(f"say where the board lay with --board-at X,Y,Z,YAW; {images} has no {POSES}.")
    track = read_trajectory(images / POSES)
    return [to_pose(*pose) for pose in zip(*poses_at(track, track.times), strict=True)]


def _lens(lab: Lab, device: Device, images: Path, file: Path | None, size: tuple[int, int]) -> Intrinsics:
    """The intrinsics named on the command line, else beside the images, else in the inventory."""
    if file is None and (images / LENS).exists():
        file = images / LENS
    if file is None and device.camera and device.camera.intrinsics:
        file = lab.path(device.camera.intrinsics)
    if file is None:
        raise InputError(
            "saved images need --intrinsics FILE; `python -m calibration.intrinsics` writes one."
        )
    lens = read_intrinsics(file)
    lens.check_resolution(*size, file)
    for flaw in lens.flaws():
        say(f"warning: the lens in {file} {flaw}. Calibrate it again.")
    return lens
