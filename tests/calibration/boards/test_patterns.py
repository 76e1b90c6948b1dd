import cv2
import numpy as np
import pytest

from calibration.boards.grid_checks import skips_squares
from calibration.boards.patterns import Charuco, Chessboard, NotFound
from calibration.boards.views import find_views
from testbed.errors import InputError

SLANT = np.array([[0.8, 0.1, 60], [-0.05, 0.75, 70], [1e-4, 2e-4, 1]])


def slanted(page):
    return cv2.warpPerspective(cv2.GaussianBlur(page, (0, 0), 1), SLANT, (848, 640), borderValue=150)


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("size", [(8, 6), (7, 6), (6, 5)])
def test_either_charuco_layout_is_found_by_itself(size, legacy):
    drawn = cv2.aruco.CharucoBoard(size, 0.04, 0.03, cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50))
    drawn.setLegacyPattern(legacy)
    page = drawn.generateImage((100 * size[0] + 80, 100 * size[1] + 80), marginSize=40)
    corners = Charuco(*size, 0.04, 0.03, "4X4_50").find(slanted(page))
    on_page = corners.points[:, :2] * (2500, -2500) + np.multiply(size, 50) + 39.5
    assert len(on_page) == (size[0] - 1) * (size[1] - 1)
    assert corners.pixels == pytest.approx(cv2.perspectiveTransform(on_page[None], SLANT)[0], abs=0.7)


@pytest.mark.parametrize("name", ["left01.jpg", "left06.jpg", "left12.jpg"])
def test_a_grid_that_skips_squares_of_a_real_photo_is_noticed(data, name):
    image = cv2.imread(str(data / "chessboard" / name), cv2.IMREAD_GRAYSCALE)
    grid = Chessboard(10, 7, 0.025).find(image).pixels.reshape(6, 9, 2)
    assert not skips_squares(grid, image) and not skips_squares(grid[1:, 2:], image)
    for wrong in (grid[:, ::2], grid[:, ::3], grid[::2], grid[::2, ::2], np.delete(grid, 7, axis=1)):
        assert skips_squares(wrong, image)


def test_a_view_is_refused_when_the_corner_finder_skips_columns(monkeypatch):
    page = np.pad(np.kron(np.indices((5, 10)).sum(axis=0) % 2, np.ones((60, 60))), 120, constant_values=1)
    every_other = np.array([(179.5 + 120 * x, 179.5 + 60 * y) for y in range(4) for x in range(5)], "f4")
    monkeypatch.setattr(cv2, "findChessboardCornersSB", lambda *_: (True, every_other))
    with pytest.raises(NotFound, match="skip some squares"):
        Chessboard(6, 5, 0.025).find((255 * page).astype(np.uint8))


@pytest.mark.parametrize("board", [Chessboard(7, 7, 0.03), Charuco(6, 6, 0.03, 0.02, "6X6_250")])
def test_kalibrs_aprilgrid_is_named(tmp_path, board):
    tags = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    page = np.full((760, 760), 255, np.uint8)
    for row, column in np.ndindex(7, 7):  # small squares touch the corners of tags with a double border
        top, left = 56 + 104 * row, 56 + 104 * column
        page[top : top + 24, left : left + 24] = 0
        if row < 6 and column < 6:
            tag = tags.generateImageMarker(6 * row + column, 80, borderBits=2)
            page[top + 24 : top + 104, left + 24 : left + 104] = tag
    cv2.imwrite(str(tmp_path / "grid.png"), slanted(page))
    with pytest.raises(InputError, match=r"grid\.png seems to show an AprilGrid"):
        find_views([tmp_path / "grid.png"], board)
