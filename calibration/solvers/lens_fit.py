"""One fit of a lens with a given set of distortion terms, and its error on views that it has not seen."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from calibration.boards.views import View, board_in_camera, project
from calibration.common.least_squares import Array, rms, to_pose, transform
from testbed.errors import InputError, LabError
from testbed.lab.calibration_files import Intrinsics

Terms = tuple[str, ...]
PARAMETERS = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3")
ALL_TERMS: Terms = PARAMETERS[4:]
WITHOUT = {
    "k1": cv2.CALIB_FIX_K1,
    "k2": cv2.CALIB_FIX_K2,
    "p1": cv2.CALIB_ZERO_TANGENT_DIST,  # and p2
    "k3": cv2.CALIB_FIX_K3,
}
MIN_VIEWS = 3
FOLDS = 4
MOST_REFITS = 15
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
    terms: Terms = ALL_TERMS
    held_out: list[Array] | None = None  # each view's residuals under a fit to other views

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


def calibrate(views: list[View], terms: Terms = ALL_TERMS) -> LensFit:
    """Fit the focal length, the centre and these terms, with the others at zero."""
    if len(views) < MIN_VIEWS:
        raise InputError(
            f"too few views: {len(views)} usable, and at least {MIN_VIEWS} are needed. If images were "
            f"skipped, check the board size. {ADVICE}"
        )
    points = [view.corners.points.astype(np.float32) for view in views]
    pixels = [view.corners.pixels.astype(np.float32) for view in views]
    flags = cv2.CALIB_USE_LU + sum(flag for term, flag in WITHOUT.items() if term not in terms)
    try:
        _, K, D, turns, shifts, deviations, _, _ = cv2.calibrateCameraExtended(
            points, pixels, views[0].size, np.eye(3), np.zeros(5), flags=flags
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
        terms,
    )


def errors_under(camera: Intrinsics, view: View) -> Array:
    """A view's residuals with this lens, and with the board wherever suits it best."""
    seen = transform(board_in_camera(view.corners, camera), view.corners.points)
    return view.corners.pixels - project(seen, camera)


def held_out_errors(views: list[View], terms: Terms) -> list[Array]:
    """Each view's residuals under a lens that was fitted without it; infinite if there is none."""
    try:
        rests = ([view for index, view in enumerate(views) if index % FOLDS != n] for n in range(FOLDS))
        lenses = [calibrate(rest, terms).camera for rest in rests]
        return [errors_under(lenses[index % FOLDS], view) for index, view in enumerate(views)]
    except (LabError, cv2.error):
        return [np.full(view.corners.pixels.shape, np.inf) for view in views]


def scatter(fit: LensFit) -> float:
    """A jackknife's standard deviation of the focal length or the centre, as a share of the focal length.

    The fit's own deviations take each corner's error to be independent, and miss what a whole view shares.
    """
    count = min(len(fit.views), MOST_REFITS)
    rests = ([view for index, view in enumerate(fit.views) if index % count != n] for n in range(count))
    lenses = [calibrate(rest, fit.terms).camera for rest in rests]
    spread = np.std([(lens.fx, lens.fy, lens.cx, lens.cy) for lens in lenses], axis=0)
    return float(spread.max() * math.sqrt(count - 1) / fit.camera.fx)
