"""Photographs of the page that `calibration.board` prints, taken by a camera whose truth is known."""

import functools

import cv2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from calibration.board import choose_paper, draw_page
from calibration.common.least_squares import transform
from testbed.lab.calibration_files import Intrinsics

LENS = Intrinsics(848, 480, 613.0, 613.0, 428.0, 236.0)


@functools.cache
def printed(board):
    """The page's pixels, and the matrix that takes them to the board's frame."""
    _, width, height = choose_paper(board, None)
    figure = draw_page(board, width, height)
    figure.set_dpi(1000 / max(figure.get_size_inches()))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    page = cv2.cvtColor(np.asarray(canvas.buffer_rgba()), cv2.COLOR_RGBA2GRAY)
    pixel = 0.0254 / figure.dpi
    top = (len(page) - 0.5) * pixel - height / 2
    return cv2.GaussianBlur(page, (0, 0), 1.5), np.array(
        [[pixel, 0, (pixel - width) / 2], [0, -pixel, top], [0, 0, 1]]
    )


def photograph(board, pose):
    """What `LENS` sees of a board at `pose` in its optical frame."""
    page, to_board = printed(board)
    origin, x, y = transform(pose, np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]))
    K = np.array([[LENS.fx, 0, LENS.cx], [0, LENS.fy, LENS.cy], [0, 0, 1]])
    H = K @ np.column_stack([x - origin, y - origin, origin]) @ to_board
    return cv2.warpPerspective(page, H, (LENS.width, LENS.height), borderValue=128)


def save_photos(folder, board, poses):
    folder.mkdir(exist_ok=True)
    for number, pose in enumerate(poses):
        cv2.imwrite(str(folder / f"{number:02}.png"), photograph(board, pose))
    return folder
