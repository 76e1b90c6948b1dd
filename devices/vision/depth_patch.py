"""The depth readings behind one rectangle of the colour image, without aligning the rest of the frame."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from devices.vision.images import Depth
from devices.vision.view import Box
from testbed.lab.calibration_files import Intrinsics

RANGE = (0.1, 100.0)  # the depths between which a reading is looked for


@dataclass(frozen=True)
class DepthCamera:
    """A depth camera with no distortion, and the step from its optical frame to the colour camera's."""

    lens: Intrinsics
    rotation: NDArray[np.float64]
    translation: NDArray[np.float64]

    def readings(self, image: NDArray[np.uint16], unit: float, window: Box) -> tuple[Depth, float]:
        """The depths inside `window`, from the colour camera, and how many there would be with no holes.

        `window` is in that camera's x/z and y/z.
        """
        lens = self.lens
        margin_x, margin_y = (  # a window narrower than a depth pixel could fall between two
            max(0.0, 1 / focal - span / 2)
            for focal, span in ((lens.fx, window[2] - window[0]), (lens.fy, window[3] - window[1]))
        )
        xs, ys = (window[0] - margin_x, window[2] + margin_x), (window[1] - margin_y, window[3] + margin_y)
        corners = np.array([(x * z, y * z, z) for x, y, z in itertools.product(xs, ys, RANGE)])
        x, y, z = ((corners - self.translation) @ self.rotation).T
        us, vs = lens.cx + lens.fx * x / z, lens.cy + lens.fy * y / z
        left, top = max(0, math.floor(us.min())), max(0, math.floor(vs.min()))
        part = image[top : max(0, math.ceil(vs.max()) + 1), left : max(0, math.ceil(us.max()) + 1)]
        rows, columns = np.nonzero(part)
        rays = [(columns + left - lens.cx) / lens.fx, (rows + top - lens.cy) / lens.fy, np.ones(len(rows))]
        x, y, z = self.rotation @ (rays * (part[rows, columns] * unit)) + self.translation[:, None]
        inside = (xs[0] * z <= x) & (x < xs[1] * z) & (ys[0] * z <= y) & (y < ys[1] * z)
        return z[inside].astype(np.float32), (xs[1] - xs[0]) * lens.fx * (ys[1] - ys[0]) * lens.fy
