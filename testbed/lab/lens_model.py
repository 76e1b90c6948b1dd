"""A pinhole lens with OpenCV's distortion, and its inverse. Plain floats, so that it needs no OpenCV."""

import math
from pathlib import Path

from msgspec import Struct

from testbed.errors import InputError

STEPS = 20
NUDGE = 1e-7
FOLD_CHECKS = 16  # along the way from the centre to a pixel
EDGE_CHECKS = 4  # along each side of the image
WRONG_ASPECT, WRONG_CENTRE = 0.05, 0.2  # no camera has more


class Intrinsics(Struct, frozen=True):
    """A pinhole camera in pixels, with OpenCV's distortion coefficients: k1, k2, p1, p2, k3 and so on."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()

    @property
    def aspect_error(self) -> float:
        """How far fx / fy is from 1."""
        return abs(math.log(abs(self.fx)) - math.log(abs(self.fy)))

    @property
    def off_centre(self) -> float:
        """How far the principal point is from the middle, as a share of the side."""
        return max(abs(self.cx / self.width - 0.5), abs(self.cy / self.height - 0.5))

    def flaws(self) -> list[str]:
        """What no real lens has, each in words that follow its name."""
        if self.off_centre > WRONG_CENTRE:
            return [
                f"has its principal point at ({self.cx:g}, {self.cy:g}), far from the middle of "
                f"{self.width} x {self.height} pixels, as if it were for another size or not in pixels"
            ]
        flaws = []
        if self.aspect_error > WRONG_ASPECT:
            flaws.append(f"has fx {self.fx:g} and fy {self.fy:g}, but a camera's pixels are square")
        if pixel := self.fold():
            flaws.append(f"folds over before pixel {pixel}, and cars beyond the fold are dropped")
        return flaws

    def check_resolution(self, width: int, height: int, path: str | Path) -> None:
        """Refuse to use these values, which came from `path`, on images of another size."""
        check_resolution((self.width, self.height), (width, height), path)

    def ray(self, u: float, v: float) -> tuple[float, float] | None:
        """The x/z and y/z of what a pixel shows, or None if the lens folds over before it gets there."""
        x, y = goal = (u - self.cx) / self.fx, (v - self.cy) / self.fy
        if not any(self.distortion):
            return goal
        try:
            for _ in range(STEPS):  # Newton's method
                (seen_x, seen_y), (a, b, c, d) = self._distort(x, y), self._slopes(x, y)
                miss_x, miss_y, determinant = goal[0] - seen_x, goal[1] - seen_y, a * d - b * c
                if math.hypot(miss_x, miss_y) < 1e-8:
                    return None if self._folds_before(x, y) else (x, y)
                x, y = (
                    x + (d * miss_x - b * miss_y) / determinant,
                    y + (a * miss_y - c * miss_x) / determinant,
                )
        except (ZeroDivisionError, OverflowError):
            pass
        return None

    def fold(self) -> tuple[int, int] | None:
        """A pixel on the image's edge that has no ray; None if the whole image can be inverted."""
        shares = [step / EDGE_CHECKS for step in range(EDGE_CHECKS + 1)]
        edge = [(a, b) for a in shares for b in shares if a in (0, 1) or b in (0, 1)]
        pixels = ((round(a * (self.width - 1)), round(b * (self.height - 1))) for a, b in edge)
        return next((pixel for pixel in pixels if self.ray(*pixel) is None), None)

    def _folds_before(self, x: float, y: float) -> bool:
        slopes = (self._slopes(x * n / FOLD_CHECKS, y * n / FOLD_CHECKS) for n in range(1, FOLD_CHECKS + 1))
        return any(a * d <= b * c or a + d <= 0 for a, b, c, d in slopes)

    def _slopes(self, x: float, y: float) -> tuple[float, float, float, float]:
        (u, v), (a, c), (b, d) = self._distort(x, y), self._distort(x + NUDGE, y), self._distort(x, y + NUDGE)
        return (a - u) / NUDGE, (b - u) / NUDGE, (c - v) / NUDGE, (d - v) / NUDGE

    def _distort(self, x: float, y: float) -> tuple[float, float]:
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4, tilt_x, tilt_y = (*self.distortion, *[0.0] * 14)[:14]
        r = x * x + y * y
        radial = (1 + r * (k1 + r * (k2 + r * k3))) / (1 + r * (k4 + r * (k5 + r * k6)))
        u = x * radial + 2 * p1 * x * y + p2 * (r + 2 * x * x) + r * (s1 + r * s2)
        v = y * radial + 2 * p2 * x * y + p1 * (r + 2 * y * y) + r * (s3 + r * s4)
        if not (tilt_x or tilt_y):
            return u, v
        cos_x, sin_x, cos_y, sin_y = math.cos(tilt_x), math.sin(tilt_x), math.cos(tilt_y), math.sin(tilt_y)
        w = sin_y * u - cos_y * sin_x * v + cos_y * cos_x
        return cos_x * u / w, (cos_y * v - sin_x * sin_y * u) / w


def check_resolution(measured: tuple[int, int], used: tuple[int, int], path: str | Path) -> None:
    """Refuse a calibration that was made on images of another size."""
    if measured != used:
        raise InputError(
            f"{path} is for another resolution: it was measured at {measured[0]} x {measured[1]}, and the "
            f"images are {used[0]} x {used[1]}. Calibrate at this resolution, or set the camera to that one."
        )
