"""Corners that OpenCV projects through lenses whose truth is known."""

from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration.boards.patterns import Chessboard, Corners
from calibration.boards.views import View
from calibration.solvers.lens import fit_lens
from calibration.solvers.lens_checks import doubts
from testbed.errors import LabError

POINTS = Chessboard(8, 6, 0.03).points


def views(D=(0, 0, 0, 0), fx=613, fy=613, cx=424, cy=240, fisheye=False, reach=1.0):
    random, K, found = np.random.default_rng(0), np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]]), []
    while len(found) < 12:
        aim = Rotation.from_rotvec(reach * random.uniform(-1, 1, 3) * (300 / fy, 450 / fx, 0))
        board = Rotation.from_rotvec(random.uniform(-0.6, 0.6, 3)).apply(POINTS)
        seen = aim.apply(np.add(board, (0, 0, min(fx, fy) / 1200)))
        project = cv2.fisheye.projectPoints if fisheye else cv2.projectPoints
        pixels = project(seen[None], np.zeros(3), np.zeros(3), K, np.array(D, float))[0].reshape(-1, 2)
        if (pixels > 0).all() and (pixels < (848, 480)).all() and (seen[:, 2] > 0.02).all():
            corners = Corners(POINTS, pixels + random.normal(0, 0.2, pixels.shape))
            found.append(View(Path(f"{len(found)}.png"), (848, 480), corners))
    return found


@pytest.mark.parametrize(
    ("lens", "terms"),
    [
        ({}, ()),
        ({"fx": 300, "fy": 300}, ()),  # as wide as a fisheye, but straight lines stay so
        ({"D": (0.1, 0, 0, 0)}, ("k1",)),
        ({"D": (-0.3, 0.15, 0, 0)}, ("k1", "k2")),
        ({"D": (-0.3, 0.15, 0.006, -0.006)}, ("k1", "k2", "p1", "p2")),
    ],
)
def test_a_lens_gets_the_terms_that_it_has(lens, terms):
    fit = fit_lens(views(**lens))
    assert fit.terms == terms
    assert fit.camera.fx == pytest.approx(lens.get("fx", 613), rel=0.01)


@pytest.mark.parametrize(
    ("lens", "cause"),
    [
        ({"fx": 900, "fy": 450}, "pixels are square"),
        ({"cx": 200}, "principal point"),
        ({"D": (-0.5, 0, 0, 0), "reach": 0.5}, "folds over"),
        ({"D": (-0.005, 0.04, -0.04, 0.007), "fx": 400, "fy": 400, "fisheye": True}, "fisheye lens"),
        ({"fx": 285, "fy": 285, "fisheye": True}, "fisheye lens"),
    ],
)
def test_an_implausible_lens_is_refused(lens, cause):
    with pytest.raises(LabError, match=cause):
        fit_lens(views(**lens))


def test_an_odd_lens_is_warned_of():
    said = " ".join(doubts(fit_lens(views(fy=630, cy=170))))
    assert "pixels are square" in said and "principal point" in said


def test_views_from_two_lenses_are_warned_of():
    near, far = views(), views(fx=700, fy=700)
    assert not any("disagree" in doubt for doubt in doubts(fit_lens(near)))
    mixed = fit_lens(near[:6] + far[6:])
    assert mixed.doubt < 0.01 and "the views disagree" in " ".join(doubts(mixed))
