"""Whether what a corner finder returned is the board that was asked for. A wrong grid can fit a lens well."""

import cv2
import numpy as np

from calibration.common.least_squares import Array, Image

PROBES = np.array([0.2, 0.4, 0.6, 0.8])  # across and down each square
WRONG_SHADES = 0.2  # the share of the probes in a row or column of squares that glare and dirt may spoil
APRIL_TAGS = 4


def continues(grid: Array, image: Image) -> bool:
    """Whether squares go on beyond an edge: OpenCV will take part of a larger board for a smaller one."""

    def contrast(side: Array, outwards: float) -> float:
        row = side[0] + outwards * (side[0] - side[1])
        x, y = np.rint((row[:-1] + row[1:]) / 2).astype(int).T
        shades = image[y.clip(0, image.shape[0] - 1), x.clip(0, image.shape[1] - 1)].astype(float)
        return float(np.median(np.diff(shades) * (-1) ** np.arange(len(shades) - 1)))

    sides = (grid, grid[::-1], grid.swapaxes(0, 1), grid.swapaxes(0, 1)[::-1])
    return any(contrast(side, 1.3) * contrast(side, -0.5) > contrast(side, -0.5) ** 2 / 2 for side in sides)


def skips_squares(grid: Array, image: Image) -> bool:
    """Whether a row or column of the grid's cells is not one plain square after another."""
    down, across = (share.reshape(-1, 1, 1, 1) for share in np.meshgrid(PROBES, PROBES))
    top, bottom = ((1 - across) * rows[:, :-1] + across * rows[:, 1:] for rows in (grid[:-1], grid[1:]))
    x, y = np.moveaxis(np.rint((1 - down) * top + down * bottom).astype(int), -1, 0)
    shades = image[y.clip(0, image.shape[0] - 1), x.clip(0, image.shape[1] - 1)].astype(float)
    usual = np.median(shades, axis=0)
    padded = np.pad(usual, 1, mode="reflect")
    beside = (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4
    lighter = (shades - (usual + beside) / 2) * (-1) ** np.indices(usual.shape).sum(axis=0)
    wrong = (lighter * np.sign(np.median(lighter)) <= 0).mean(axis=0)
    return bool(max(wrong.mean(axis=0).max(), wrong.mean(axis=1).max()) > WRONG_SHADES)


def misfit(points: Array, pixels: Array) -> float:
    """How far, in the board's own units, the pixels typically are from any flat view of these points."""
    if len(points) < 4 or (H := cv2.findHomography(pixels, points[:, :2])[0]) is None:
        return np.inf
    flat = cv2.perspectiveTransform(pixels[None], H)[0]
    return float(np.median(np.linalg.norm(flat - points[:, :2], axis=1)))


def shows_aprilgrid(image: Image) -> bool:
    """Whether there are AprilTags: with the double border of Kalibr's target, or with a single one."""
    tags = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    parted = cv2.dilate(image, np.ones((3, 3), np.uint8))  # the target's small squares touch its tags
    for border in (2, 1):
        settings = cv2.aruco.DetectorParameters()
        settings.markerBorderBits = border
        for picture in (parted, image):
            if len(cv2.aruco.ArucoDetector(tags, settings).detectMarkers(picture)[0]) >= APRIL_TAGS:
                return True
    return False
