"""Whether a fitted lens can be believed: what refuses it, and what only weakens it."""

import math
from contextlib import suppress

import cv2
import numpy as np

from calibration.common.least_squares import rms
from calibration.solvers.lens_fit import ADVICE, LensFit, errors_under, scatter
from testbed.errors import LabError
from testbed.lab.calibration_files import Intrinsics
from testbed.lab.lens_files import NO_FISHEYE
from testbed.lab.lens_model import WRONG_ASPECT, WRONG_CENTRE

MIN_TILT, GOOD_TILT = math.radians(1), math.radians(20)  # parallel boards leave the focal length free
MIN_PERSPECTIVE = 0.02  # and so do boards that are all face on, whatever tilt the fit then makes up
MAX_RMS = 0.003  # as a share of the image's width
DOUBTFUL, USELESS = 0.01, 0.1  # the focal length's standard deviation, as a share of itself
ODD_ASPECT, ODD_CENTRE = 0.01, 0.1
FISHEYE_FIELD = math.radians(120)  # across the diagonal
FISHEYE_K1 = 0.15  # in the equidistant model, where a lens that keeps lines straight has 1/3
WORTH_HAVING = 0.02  # the share by which a lens must lower the error to be preferred to a simpler one


def require_plausible(fit: LensFit) -> None:
    """Refuse a fit that no camera could have, or that the views do not determine."""
    if fit.rms > MAX_RMS * fit.camera.width:
        raise LabError(
            f"no lens fits these views: the error is {fit.rms:.1f} px. Check the board size and --marker, "
            "that the board is flat, and that every image is from one camera at one zoom."
        )
    if fit.tilt < MIN_TILT or fit.perspective < MIN_PERSPECTIVE:
        raise LabError(f"the board faces the same way in every view, so the focal length is free. {ADVICE}")
    if not fit.doubt < USELESS:
        raise LabError(f"{_uncertain(fit)} {ADVICE}")
    if fit.camera.aspect_error > WRONG_ASPECT:
        raise LabError(_not_square(fit.camera))
    if fit.camera.off_centre > WRONG_CENTRE:
        raise LabError(_not_centred(fit.camera))


def doubts(fit: LensFit) -> list[str]:
    """What makes a result weaker than its error suggests."""
    found = []
    if fit.doubt > DOUBTFUL:
        found.append(f"{_uncertain(fit)} {ADVICE}")
    elif fit.held_out and (share := scatter(fit)) > DOUBTFUL:
        found.append(
            f"the views disagree: the focal length or centre is uncertain by {share * fit.camera.fx:.0f} px, "
            "whatever its ± says. Check that every image is from one camera at one zoom and focus, and that "
            f"none was turned or mirrored. {ADVICE}"
        )
    if fit.tilt < GOOD_TILT:
        found.append(
            f"the board's tilt varies by only {math.degrees(fit.tilt):.0f}°, so the focal length may be "
            "further off than its standard deviation says."
        )
    if fit.coverage < 0.5:
        found.append(f"the board covered {fit.coverage:.0%} of the image; distortion elsewhere is a guess.")
    if fit.camera.aspect_error > ODD_ASPECT:
        found.append(_not_square(fit.camera))
    if fit.camera.off_centre > ODD_CENTRE:
        found.append(_not_centred(fit.camera))
    return found


def _uncertain(fit: LensFit) -> str:
    return (
        f"{len(fit.views)} views leave the focal length uncertain: "
        f"fx is {fit.camera.fx:.0f} ± {fit.deviations['fx']:.0f} px ({fit.doubt:.1%})."
    )


def _not_square(camera: Intrinsics) -> str:
    return (
        f"fx is {camera.fx:.0f} px and fy {camera.fy:.0f}, but a camera's pixels are square. Check that the "
        "board's squares are too, that it lies flat, and that the images were not stretched."
    )


def _not_centred(camera: Intrinsics) -> str:
    return (
        f"the principal point, ({camera.cx:.0f}, {camera.cy:.0f}), is far from the middle of a "
        f"{camera.width} x {camera.height} image. Check that the images were not cropped. {ADVICE}"
    )


def refuse_fisheye(fit: LensFit) -> None:
    """Name a lens that is very wide, and that a fisheye model explains as well as this pinhole does."""
    camera = fit.camera
    points = [view.corners.points[None] for view in fit.views]
    pixels = [view.corners.pixels[None] for view in fit.views]
    radius = math.hypot(camera.width, camera.height) / 2
    if 2 * radius / camera.fx < 0.85 * FISHEYE_FIELD and fit.rms < MAX_RMS * camera.width / 3:
        return
    flags = cv2.fisheye.CALIB_USE_INTRINSIC_GUESS | cv2.fisheye.CALIB_RECOMPUTE_EXTRINSIC
    flags |= cv2.fisheye.CALIB_FIX_SKEW | cv2.fisheye.CALIB_FIX_K3 | cv2.fisheye.CALIB_FIX_K4
    for focal in (camera.fx, radius / 1.2, radius / 1.7):  # its solver fails from a poor start
        with suppress(cv2.error):
            guess = np.array([[focal, 0, camera.width / 2], [0, focal, camera.height / 2], [0, 0, 1]])
            size = (camera.width, camera.height)
            error, K, D, _, _ = cv2.fisheye.calibrate(points, pixels, size, guess, np.zeros(4), flags=flags)
            field, fits = 2 * radius / K[0, 0], error < min(1.2 * fit.rms, MAX_RMS * camera.width)
            if fits and field > FISHEYE_FIELD and D.ravel()[0] < FISHEYE_K1:
                raise LabError(
                    f"these views are through a fisheye lens, about {math.degrees(field):.0f}° across the "
                    f"diagonal. {NO_FISHEYE}"
                )


def compare(fit: LensFit, other: Intrinsics) -> tuple[float, bool]:
    """Another lens's RMS error on the fit's views, and whether the fit is better by more than chance."""
    theirs = [errors_under(other, view) for view in fit.views]
    if not fit.held_out:  # on its own views, nearly any fit looks the better
        return rms(np.vstack(theirs)), False
    before, after = (np.array([rms(errors) ** 2 for errors in each]) for each in (theirs, fit.held_out))
    gains = before - after
    chance = 2 * gains.std(ddof=1) / math.sqrt(len(gains))
    return rms(np.vstack(theirs)), bool(gains.mean() > max(chance, 2 * WORTH_HAVING * before.mean()))
