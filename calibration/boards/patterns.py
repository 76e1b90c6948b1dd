"""Calibration boards: what they look like, and where their corners are in an image.

A board's frame has its origin in the middle of the pattern, x to the right, y up the page and z out of the
paper, so a board that lies on the floor is placed by a position and a yaw.
"""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from calibration.boards.grid_checks import continues, misfit, skips_squares
from calibration.common.least_squares import Array, Image
from testbed.errors import InputError

MIN_CORNERS = 8  # of a partly visible ChArUco board
SEARCH_SIZE = 1280  # pixels; a larger photo is searched at this size and refined at its own
QUICK_SEARCH = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK

Rectangle = tuple[float, float, float]  # a black square: left, bottom, side


class NotFound(Exception):
    """An image does not show the board. The message says what it shows instead."""


@dataclass(frozen=True)
class Corners:
    """The corners found in one image."""

    points: Array  # (n, 3), in the board's frame
    pixels: Array  # (n, 2)


@dataclass(frozen=True)
class Board(ABC):
    """A grid of squares whose top left one is black."""

    across: int
    down: int
    square: float

    @property
    @abstractmethod
    def flags(self) -> str:
        """The options that name this board."""

    @abstractmethod
    def require_orientation(self) -> None:
        """Refuse a board that looks the same after half a turn, since its pose is then ambiguous."""

    @abstractmethod
    def find(self, image: Image) -> Corners:
        """The corners in a grey image, or `NotFound`."""

    @cached_property
    def points(self) -> Array:
        """Every inner corner, row by row from the top left."""
        rows, columns = np.mgrid[1 : self.down, 1 : self.across].reshape(2, -1)
        return np.asarray(self.square * np.c_[columns - self.across / 2, self.down / 2 - rows, 0 * rows])

    def ink(self) -> list[Rectangle]:
        """What to print."""
        return [
            ((column - self.across / 2) * self.square, (self.down / 2 - row - 1) * self.square, self.square)
            for row, column in np.ndindex(self.down, self.across)
            if (row + column) % 2 == 0
        ]


class Chessboard(Board):
    """A plain board, which must be wholly in view."""

    @property
    def flags(self) -> str:
        return f"--chessboard {self.across - 1}x{self.down - 1} --square {self.square:g}"

    def require_orientation(self) -> None:
        if (self.across + self.down) % 2 == 0:
            raise InputError(
                f"{self.flags} looks the same after half a turn, so it cannot give a pose. Use a chessboard "
                "with one odd and one even count, such as 9x6, or a ChArUco board."
            )

    def find(self, image: Image) -> Corners:
        scale = min(1.0, SEARCH_SIZE / max(image.shape))
        small = cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        size = (self.across - 1, self.down - 1)
        found, corners = cv2.findChessboardCornersSB(small, size)
        if not found:
            found, corners = cv2.findChessboardCorners(small, size, flags=QUICK_SEARCH)
        if not found or continues(grid := np.asarray(corners, float).reshape(*size[::-1], 2), small):
            raise NotFound(_what_is_there(small))
        if skips_squares(grid, small):
            raise NotFound("the corners found skip some squares, as when the board's edge is cut off")
        grid = _refined((grid + 0.5) / scale - 0.5, image)
        return Corners(self.points, _upright(grid, image).reshape(-1, 2))


def _what_is_there(image: Image) -> str:
    found, _, grid = cv2.findChessboardCornersSBWithMeta(image, (3, 3), cv2.CALIB_CB_LARGER)
    if not found:
        return "no chessboard found"
    return f"it seems to show a chessboard of {max(grid.shape)}x{min(grid.shape)} inner corners"


def _refined(grid: Array, image: Image) -> Array:
    """Corners to a fraction of a pixel, in a window that stays clear of their neighbours."""
    spacing = min(np.linalg.norm(np.diff(grid, axis=axis), axis=2).min() for axis in (0, 1))
    window = max(2, int(spacing / 3))
    corners = np.ascontiguousarray(grid.reshape(-1, 1, 2), np.float32)
    stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 50, 1e-3)
    refined = cv2.cornerSubPix(image, corners, (window, window), (-1, -1), stop)
    return np.asarray(refined, float).reshape(grid.shape)


def _upright(grid: Array, image: Image) -> Array:
    """The grid in reading order, seen from the front, with a black square at the top left."""
    right, down = grid[0, 1] - grid[0, 0], grid[1, 0] - grid[0, 0]
    if right[0] * down[1] < right[1] * down[0]:
        grid = grid[::-1]
    middles = np.rint((grid[:-1, :-1] + grid[1:, 1:]) / 2).astype(int)
    shades = image[middles[..., 1], middles[..., 0]]
    should_be_black = np.indices(shades.shape).sum(axis=0) % 2 == 0
    return grid if shades[should_be_black].mean() < shades[~should_be_black].mean() else grid[::-1, ::-1]


@dataclass(frozen=True)
class Charuco(Board):
    """A board with a numbered marker in each white square, so that a part of it is enough."""

    marker: float
    dictionary: str

    @property
    def flags(self) -> str:
        size = f"--charuco {self.across}x{self.down} --square {self.square:g}"
        return f"{size} --marker {self.marker:g} --dictionary {self.dictionary}"

    def require_orientation(self) -> None:
        """Its markers settle that."""

    @cached_property
    def _markers(self) -> cv2.aruco.Dictionary:
        return cv2.aruco.getPredefinedDictionary(_dictionaries()[self.dictionary])

    @cached_property
    def _layouts(self) -> list[cv2.aruco.CharucoBoard]:
        """Before OpenCV 4.6, a board with an even number of rows began with a white square."""
        size, layouts = (self.across, self.down), []
        for legacy in (False, True) if self.down % 2 == 0 else (False,):
            layouts.append(cv2.aruco.CharucoBoard(size, self.square, self.marker, self._markers))
            layouts[-1].setLegacyPattern(legacy)
        return layouts

    def find(self, image: Image) -> Corners:
        pixels, ids, outlines, markers = cv2.aruco.CharucoDetector(self._layouts[0]).detectBoard(image)
        if markers is None:
            raise NotFound(f"no marker of dictionary {self.dictionary} found")
        if np.count_nonzero(np.isin(markers - self.across * self.down // 2, range(self.across))) > 1:
            raise NotFound("it has more markers than such a board")
        layout = min(self._layouts, key=lambda layout: _marker_misfit(layout, outlines, markers))
        if layout is not self._layouts[0]:
            pixels, ids, _, _ = cv2.aruco.CharucoDetector(layout).detectBoard(image)
        if ids is None or len(ids) < MIN_CORNERS:
            raise NotFound(f"its markers give fewer than {MIN_CORNERS} corners of such a board")
        points = self.points[ids.ravel().astype(int)]
        if np.linalg.matrix_rank(points - points[0], tol=self.square / 100) < 2:
            raise NotFound("its visible corners lie on one line")
        corners = Corners(points, np.asarray(pixels, float).reshape(-1, 2))
        if misfit(corners.points, corners.pixels) > self.square / 3:
            raise NotFound("its corners do not lie as those of such a board do")
        return corners

    def ink(self) -> list[Rectangle]:
        cells = self._markers.markerSize + 2
        cell = self.marker / cells
        whites = [(row, column) for row, column in np.ndindex(self.down, self.across) if (row + column) % 2]
        squares = super().ink()
        for number, (row, column) in enumerate(whites):
            left = (column + 0.5 - self.across / 2) * self.square - self.marker / 2
            top = (self.down / 2 - row - 0.5) * self.square + self.marker / 2
            bits = self._markers.generateImageMarker(number, cells)
            squares += [(left + j * cell, top - (i + 1) * cell, cell) for i, j in np.argwhere(bits == 0)]
        return squares


def _marker_misfit(layout: cv2.aruco.CharucoBoard, outlines: Any, markers: Any) -> float:
    places = np.array(layout.getObjPoints(), float)
    own = markers.ravel() < len(places)
    seen = np.array(outlines, float)[own].reshape(-1, 2)
    return misfit(places[markers.ravel()[own]].reshape(-1, 3), seen)


def _dictionaries() -> dict[str, int]:
    names = (name for name in dir(cv2.aruco) if name.startswith("DICT_") and name.isupper())
    return {name.removeprefix("DICT_"): getattr(cv2.aruco, name) for name in names}


def board_from_options(
    chessboard: str | None, charuco: str | None, square: float | None, marker: float | None, dictionary: str
) -> Board:
    """The board that the command line describes."""
    if (chessboard is None) == (charuco is None):
        raise InputError("name one board: --chessboard 9x6 (inner corners) or --charuco 5x7 (squares).")
    if square is None or not 0.001 <= square <= 0.5:
        raise InputError("give the side of a square in metres, from 0.001 to 0.5, such as --square 0.025.")
    if chessboard is not None:
        across, down = _size(chessboard, "--chessboard")
        return Chessboard(across + 1, down + 1, square)
    across, down = _size(str(charuco), "--charuco")
    if (across - 1) * (down - 1) < MIN_CORNERS:
        raise InputError(f"--charuco {charuco} has fewer than {MIN_CORNERS} inner corners: use 4x4 or more.")
    marker = square / 2 if marker is None else marker
    if not 0 < marker < square:
        raise InputError(f"--marker {marker:g} must be in metres and smaller than the square, {square:g}.")
    name = dictionary.upper().removeprefix("DICT_")
    if name not in _dictionaries():
        raise InputError(f"--dictionary {dictionary} is unknown; choose from {', '.join(_dictionaries())}.")
    board = Charuco(across, down, square, marker, name)
    if (needed := across * down // 2) > len(board._markers.bytesList):
        raise InputError(f"--charuco {charuco} needs {needed} markers, more than --dictionary {name} has.")
    return board


def _size(text: str, flag: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,2})[x×](\d{1,2})", text.strip().lower())
    if match is None or min(map(int, match.groups())) < 3:
        raise InputError(f"{flag} {text} is not a board size: give two counts from 3 to 99, such as 9x6.")
    return int(match[1]), int(match[2])
