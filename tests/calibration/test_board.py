import subprocess

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.board import main
from calibration.boards.patterns import board_from_options
from testbed.errors import InputError
from tests.support import program


@pytest.mark.parametrize(
    "size, page",
    [
        ({"charuco": "5x7", "square": 0.035}, (210, 297)),
        ({"charuco": "6x4", "square": 0.04}, (297, 210)),
        ({"chessboard": "9x6", "square": 0.035}, (420, 297)),
    ],
)
def test_another_renderer_finds_every_corner_at_true_scale(tmp_path, size, page):
    main(**size, out=tmp_path / "board.pdf")
    pixels_per_metre = 5000
    render = [program("pdftoppm", "poppler-utils"), "-gray", "-singlefile", "-r", "127", "board.pdf", "page"]
    subprocess.run(render, cwd=tmp_path, check=True)
    image = cv2.imread(str(tmp_path / "page.pgm"), cv2.IMREAD_GRAYSCALE)
    board = board_from_options(size.get("chessboard"), size.get("charuco"), size["square"], None, "6X6_250")
    corners = board.find(image)
    assert np.array(image.shape[::-1]) / 5 == pytest.approx(page, abs=0.3)
    assert len(corners.points) == len(board.points)
    measured = ((corners.pixels + 0.5) / pixels_per_metre - np.array(page) / 2000) * (1, -1)
    assert measured == pytest.approx(corners.points[:, :2], abs=0.0003)


@pytest.mark.parametrize(
    "given_options, cause",
    [
        ({"chessboard": "9x6", "square": 0.05, "paper": "a4"}, "does not fit on A4"),
        ({"chessboard": "9x6", "square": 25}, "in metres"),
        ({"chessboard": "nine"}, "not a board size"),
        ({"chessboard": "9x6", "charuco": "5x7"}, "name one board"),
        ({"marker": 0.05}, "smaller than the square"),
        ({"dictionary": "9x9"}, "6X6_250"),
        ({"charuco": "12x12", "dictionary": "DICT_4X4_50"}, "needs 72 markers"),
    ],
)
def test_a_board_that_cannot_be_printed_is_refused(tmp_path, given_options, cause):
    with pytest.raises(InputError, match=cause):
        main(**given_options, out=tmp_path / "board.pdf")
    assert not list(tmp_path.iterdir())


@given(st.text("0123456789xX×- .", max_size=6))
def test_any_size_gives_a_board_of_that_size_or_a_message(text):
    try:
        board = board_from_options(text, None, 0.02, None, "")
    except InputError as error:
        assert "9x6" in str(error)
    else:
        across, down = map(int, text.lower().replace("×", "x").split("x"))
        assert len(board.points) == across * down
