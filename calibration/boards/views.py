"""Finding a board in image files, and saying by name which ones cannot be used."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from calibration.boards.grid_checks import shows_aprilgrid
from calibration.boards.patterns import Board, Corners, NotFound
from calibration.common.least_squares import Array, Image, to_pose
from testbed.cli import say
from testbed.errors import InputError
from testbed.geometry import Pose
from testbed.lab.calibration_files import Intrinsics

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}


@dataclass(frozen=True)
class View:
    """One image of the board."""

    path: Path
    size: tuple[int, int]  # width, height
    corners: Corners


def image_files(paths: list[Path]) -> list[Path]:
    """The files named, each folder replaced by its images in order of name."""
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist: give image files or a folder of them.")
        inside = (
            sorted(f for f in path.iterdir() if f.suffix.lower() in IMAGE_SUFFIXES)
            if path.is_dir()
            else [path]
        )
        if not inside:
            raise InputError(f"{path} holds no images ({', '.join(sorted(IMAGE_SUFFIXES))}).")
        files += inside
    return list(dict.fromkeys(files))


def find_views(files: list[Path], board: Board) -> list[View]:
    """The board in each file that shows it, at the resolution that most of those share."""
    views = []
    reasons: Counter[str] = Counter()
    for path in files:
        try:
            image = _read_grey(path)
            views.append(View(path, (image.shape[1], image.shape[0]), board.find(image)))
        except NotFound as reason:
            skip(path, str(reason))
            reasons[str(reason)] += 1
    if not views or (len(views) < 3 and reasons.total() > 3 * len(views)):
        if "APRILTAG" not in board.flags.upper():  # a ChArUco board may have such markers
            _refuse_aprilgrid(files)
        commonest, count = reasons.most_common(1)[0]
        raise InputError(
            f"{len(views)} of {len(files)} images show the board {board.flags}; for {count}, {commonest}. "
            "Check the board size: --chessboard counts inner corners, and --charuco squares, across then "
            "down."
        )
    if min(view.corners.points[:, 1].min() for view in views) > board.points[-1, 1]:
        say(f"warning: no image shows the bottom row of {board.flags}. Is the board size right?")
    size = Counter(view.size for view in views).most_common(1)[0][0]
    for view in views:
        if view.size != size:
            skip(view.path, f"its resolution is {view.size[0]} x {view.size[1]}, not {size[0]} x {size[1]}")
    return [view for view in views if view.size == size]


def _refuse_aprilgrid(files: list[Path]) -> None:
    for path in files[:: len(files) // 5 + 1]:
        with suppress(NotFound):
            if shows_aprilgrid(_read_grey(path)):
                raise InputError(
                    f"{path} seems to show an AprilGrid, such as Kalibr's, which is not read. Print a board "
                    "with `python -m calibration.board`, or calibrate with Kalibr and name its camchain file "
                    "as the camera's `intrinsics`."
                )


def skip(path: Path, reason: str) -> None:
    """Tell the user that an image is left out."""
    say(f"Skipped {path.name}: {reason}.")


def _read_grey(path: Path) -> Image:
    content = np.fromfile(path, np.uint8)
    # A phone's "this way up" tag would turn some views and not others.
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION
    image = cv2.imdecode(content, flags) if content.size else None
    if image is None:
        raise NotFound("it cannot be read as an image")
    return image


def project(points: Array, camera: Intrinsics) -> Array:
    """The pixels of points in the optical frame."""
    pixels, _ = cv2.projectPoints(points, np.zeros(3), np.zeros(3), *_matrices(camera))
    return np.asarray(pixels, float).reshape(-1, 2)


def board_in_camera(corners: Corners, camera: Intrinsics) -> Pose:
    """The board's pose in the optical frame."""
    problem = (corners.points, corners.pixels, *_matrices(camera))
    _, turn, shift = cv2.solvePnP(*problem, flags=cv2.SOLVEPNP_SQPNP)
    turn, shift = cv2.solvePnPRefineLM(*problem, turn, shift)
    return to_pose(shift, Rotation.from_rotvec(turn.ravel()))


def _matrices(camera: Intrinsics) -> tuple[Array, Array]:
    K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    return K, np.array(camera.distortion or (0.0,) * 5)
