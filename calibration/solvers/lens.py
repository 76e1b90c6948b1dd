"""Fitting a camera's intrinsics to views of a board, and writing them as ROS does."""

import math
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from calibration.boards.views import View, project, skip
from calibration.common.least_squares import Array, rms, to_pose, transform
from calibration.common.saving import today
from testbed.errors import InputError, LabError
from testbed.lab.calibration_files import Intrinsics

PARAMETERS = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3")
MIN_VIEWS = 3
MIN_TILT, GOOD_TILT = math.radians(1), math.radians(20)  # parallel boards leave the focal length free
MIN_PERSPECTIVE = 0.02  # and so do boards that are all face on, whatever tilt the fit then makes up
MAX_RMS = 0.003  # as a share of the image's width
DOUBTFUL, USELESS = 0.01, 0.1  # the focal length's standard deviation, as a share of itself
GRID = (8, 6)  # the cells of the image in which coverage is counted
ADVICE = "Take 15 to 25 sharp views, tilted by up to 45° each way and reaching the image's corners."


@dataclass(frozen=True)
class LensFit:
    """Intrinsics, and the evidence for them."""

    camera: Intrinsics
    deviations: dict[str, float]
    views: list[View]
    residuals: list[Array]  # in pixels, for each view
    tilt: float  # the widest angle between two views of the board
    perspective: float  # the most by which a board's far side is further off than its near side, as a share

    @property
    def rms(self) -> float:
        """The reprojection error over all corners."""
        return rms(np.vstack(self.residuals))

    @property
    def doubt(self) -> float:
        """The focal length's relative standard deviation."""
        return max(self.deviations["fx"] / self.camera.fx, self.deviations["fy"] / self.camera.fy)

    @property
    def coverage(self) -> float:
        """The share of the image's cells in which some corner lies."""
        x, y = np.vstack([view.corners.pixels for view in self.views]).T
        counts = np.histogram2d(x, y, GRID, [(0, self.camera.width), (0, self.camera.height)])[0]
        return float(np.mean(counts > 0))

    def warnings(self) -> list[str]:
        """What makes this result weaker than its error suggests."""
        found = []
        if self.doubt > DOUBTFUL:
            found.append(f"{_uncertain(self)} {ADVICE}")
        if self.tilt < GOOD_TILT:
            found.append(
                f"the board's tilt varies by only {math.degrees(self.tilt):.0f}°, so the focal length may be "
                "further off than its standard deviation says."
            )
        if self.coverage < 0.5:
            found.append(
                f"the board covered {self.coverage:.0%} of the image; distortion elsewhere is a guess."
            )
        return found


def _uncertain(fit: LensFit) -> str:
    return (
        f"{len(fit.views)} views leave the focal length uncertain: "
        f"fx is {fit.camera.fx:.0f} ± {fit.deviations['fx']:.0f} px ({fit.doubt:.1%})."
    )


def fit_lens(views: list[View]) -> LensFit:
    """Calibrate, leaving out repeated and ill-fitting views, or refuse."""
    fit = _calibrate(_distinct(views))
    while True:
        errors = [rms(residuals) for residuals in fit.residuals]
        worst = int(np.argmax(errors))
        if errors[worst] <= max(0.5, 3 * float(np.median(errors))):
            break
        skip(fit.views[worst].path, f"its error of {errors[worst]:.2f} px is far above the other views'")
        fit = _calibrate(fit.views[:worst] + fit.views[worst + 1 :])
    if fit.rms > MAX_RMS * fit.camera.width:
        raise LabError(
            f"no lens fits these views: the error is {fit.rms:.1f} px. Check the board size and --marker, "
            "that the board is flat, and that every image is from one camera at one zoom."
        )
    if fit.tilt < MIN_TILT or fit.perspective < MIN_PERSPECTIVE:
        raise LabError(f"the board faces the same way in every view, so the focal length is free. {ADVICE}")
    if not fit.doubt < USELESS:
        raise LabError(f"{_uncertain(fit)} {ADVICE}")
    return fit


def same_place(a: Array, b: Array) -> bool:
    """Whether two views' pixels are so alike that the second would add confidence and no knowledge."""
    return a.shape == b.shape and rms(a - b) < 2


def _distinct(views: list[View]) -> list[View]:
    kept: list[View] = []
    for view in views:
        twin = next((old for old in kept if same_place(old.corners.pixels, view.corners.pixels)), None)
        if twin is None:
            kept.append(view)
        else:
            skip(view.path, f"it repeats {twin.path.name}")
    return kept


def _calibrate(views: list[View]) -> LensFit:
    if len(views) < MIN_VIEWS:
        raise InputError(
            f"too few views: {len(views)} usable, and at least {MIN_VIEWS} are needed. If images were "
            f"skipped, check the board size. {ADVICE}"
        )
    points = [view.corners.points.astype(np.float32) for view in views]
    pixels = [view.corners.pixels.astype(np.float32) for view in views]
    try:
        _, K, D, turns, shifts, deviations, _, _ = cv2.calibrateCameraExtended(
            points, pixels, views[0].size, np.eye(3), np.zeros(5)
        )
    except cv2.error as error:
        raise LabError(f"these views do not determine a lens. {ADVICE}") from error
    fx, _, cx, _, fy, cy, *_ = K.ravel().tolist()
    camera = Intrinsics(*views[0].size, fx, fy, cx, cy, tuple(D.ravel().tolist()))
    poses = [to_pose(t, Rotation.from_rotvec(r.ravel())) for r, t in zip(turns, shifts, strict=True)]
    seen = [transform(pose, view.corners.points) for view, pose in zip(views, poses, strict=True)]
    residuals = [view.corners.pixels - project(p, camera) for view, p in zip(views, seen, strict=True)]
    perspective = max(float(np.ptp(p[:, 2]) / p[:, 2].mean()) for p in seen)
    normals = np.array([pose.rotate((0, 0, 1)) for pose in poses])
    tilt = math.acos(min(1.0, np.abs(normals @ normals.T).min()))
    return LensFit(
        camera,
        dict(zip(PARAMETERS, deviations.ravel().tolist(), strict=False)),
        views,
        residuals,
        tilt,
        perspective,
    )


def camera_info(camera: Intrinsics, name: str, method: str, fit: LensFit | None) -> dict[str, Any]:
    """A ROS `camera_info` document. ROS ignores the keys from `version` on."""
    fx, fy, cx, cy = camera.fx, camera.fy, camera.cx, camera.cy
    distortion = list(camera.distortion or (0.0,) * 5)
    document = {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_name": name,
        "camera_matrix": _matrix(3, [fx, 0, cx, 0, fy, cy, 0, 0, 1]),
        "distortion_model": "plumb_bob" if len(distortion) <= 5 else "rational_polynomial",
        "distortion_coefficients": _matrix(1, distortion),
        "rectification_matrix": _matrix(3, [1, 0, 0, 0, 1, 0, 0, 0, 1]),
        "projection_matrix": _matrix(3, [fx, 0, cx, 0, 0, fy, cy, 0, 0, 0, 1, 0]),
        "version": 1,
        "method": method,
        "date": today(),
        "uncertainty": fit.deviations if fit else None,
    }
    if fit:
        errors = {str(view.path): rms(errors) for view, errors in zip(fit.views, fit.residuals, strict=True)}
        document["fit"] = {"rms_px": fit.rms, "coverage": fit.coverage, "views_rms_px": errors}
    return document


def _matrix(rows: int, data: list[float]) -> dict[str, Any]:
    return {"rows": rows, "cols": len(data) // rows, "data": [float(value) for value in data]}
