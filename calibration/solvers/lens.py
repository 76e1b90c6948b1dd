"""Choosing a camera's intrinsics from views of a board, and writing them as ROS does."""

from dataclasses import replace
from typing import Any

import numpy as np

from calibration.boards.views import View, skip
from calibration.common.least_squares import Array, rms
from calibration.common.saving import today
from calibration.solvers.lens_checks import WORTH_HAVING, refuse_fisheye, require_plausible
from calibration.solvers.lens_fit import ADVICE, ALL_TERMS, Terms, calibrate, held_out_errors
from calibration.solvers.lens_fit import LensFit as LensFit
from testbed.errors import LabError
from testbed.lab.calibration_files import Intrinsics

MODELS: tuple[Terms, ...] = (  # the simplest first
    (),
    ("k1",),
    ("k1", "k2"),
    ("k1", "k2", "k3"),
    ("k1", "k2", "p1", "p2"),
    ALL_TERMS,
)
VIEWS_TO_CHOOSE = 6  # with fewer, held-out errors cannot tell the models apart
MUCH_WORSE = 1.5  # times the error of a lens that folds


def fit_lens(views: list[View]) -> LensFit:
    """Calibrate, leaving out repeated and ill-fitting views, or refuse."""
    fit = calibrate(_distinct(views))
    refuse_fisheye(fit)
    while True:
        errors = [rms(residuals) for residuals in fit.residuals]
        worst = int(np.argmax(errors))
        if errors[worst] <= max(0.5, 3 * float(np.median(errors))):
            break
        skip(fit.views[worst].path, f"its error of {errors[worst]:.2f} px is far above the other views'")
        fit = calibrate(fit.views[:worst] + fit.views[worst + 1 :])
    require_plausible(fit)  # with every term free, so that leaving some out cannot hide a doubt
    fit = _choose(fit)
    require_plausible(fit)
    return fit


def _choose(full: LensFit) -> LensFit:
    """The simplest lens that can be inverted everywhere, and does as well as any such on held-out views."""
    fits = [*(calibrate(full.views, terms) for terms in MODELS[:-1]), full]
    sound = [fit for fit in fits if fit.camera.fold() is None and fit.rms <= MUCH_WORSE * full.rms]
    if not sound:
        raise LabError(
            f"every lens that fits these views folds over inside its own image, before pixel "
            f"{full.camera.fold()}. {ADVICE}"
        )
    if len(full.views) < VIEWS_TO_CHOOSE:
        return sound[-1]
    held_out = [held_out_errors(fit.views, fit.terms) for fit in sound]
    errors = np.nan_to_num([rms(np.vstack(each)) for each in held_out], nan=np.inf, posinf=np.inf)
    if not np.isfinite(errors.min()):
        raise LabError(f"a few of these views decide the whole lens, so nothing checks it. {ADVICE}")
    first = int(np.argmax(errors <= (1 + WORTH_HAVING) * errors.min()))
    return replace(sound[first], held_out=held_out[first])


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
        "version": 2,
        "method": method,
        "date": today(),
        "uncertainty": fit.deviations if fit else None,
    }
    if fit:
        errors = {str(view.path): rms(errors) for view, errors in zip(fit.views, fit.residuals, strict=True)}
        document["fit"] = {
            "terms": list(fit.terms),
            "rms_px": fit.rms,
            "held_out_rms_px": rms(np.vstack(fit.held_out)) if fit.held_out else None,
            "coverage": fit.coverage,
            "views_rms_px": errors,
        }
    return document


def _matrix(rows: int, data: list[float]) -> dict[str, Any]:
    return {"rows": rows, "cols": len(data) // rows, "data": [float(value) for value in data]}
