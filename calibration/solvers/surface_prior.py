"""What is believed of a car's surface before a drive: that it is near its box, smooth, and nearly symmetric.

A surface is a table over viewing angles. Its entries are a Gaussian process, written as a matrix that turns
independent weights of unit variance into the table, so that a fit needs only a ridge on those weights.
"""

import math
from dataclasses import dataclass

import numpy as np

from calibration.common.least_squares import Array
from testbed.lab.calibration_files import Surface
from testbed.schema.inventory import CarSize

AZIMUTHS = 36
ROW_STEP, MOST_ROWS = 0.07, 6
TURN, RISE = 0.5, 0.25  # the changes of azimuth and elevation over which an offset stays alike
LOPSIDED = 0.3  # the σ of what differs between a car's left and right, as a share of the rest


@dataclass(frozen=True)
class SurfaceGrid:
    """The angles at which one car's offsets are tabled."""

    elevations: Array

    @classmethod
    def over(cls, elevations: Array) -> "SurfaceGrid":
        """A grid that spans the elevations from which a car was seen."""
        low, high = np.percentile(elevations, [1, 99]) + np.array([-0.001, 0.001])
        return cls(np.linspace(low, high, min(MOST_ROWS, 2 + int((high - low) / ROW_STEP))))

    def blend(self, azimuths: Array, elevations: Array) -> Array:
        """For each ray, the share that each entry of the table has in its offset, as in `Surface.offset`."""
        apart = (azimuths[:, None] * AZIMUTHS / math.tau - np.arange(AZIMUTHS) + 1) % AZIMUTHS - 1
        columns = np.maximum(0, 1 - np.abs(apart))
        rows = np.array([np.interp(elevations, self.elevations, row) for row in np.eye(len(self.elevations))])
        return np.asarray(rows.T[:, :, None] * columns[:, None, :]).reshape(len(azimuths), -1)

    def level(self) -> Array:
        """Tables that are the same all round the car, and change evenly with the elevation."""
        rise = (self.elevations - self.elevations.mean()) / RISE
        return np.repeat(np.column_stack([np.ones(len(rise)), rise]), AZIMUTHS, axis=0)

    def relief(self, mirror: float, turn: float = TURN) -> Array:
        """Tables that vary round the car. Its two sides have the same offsets times `mirror`, 1 or −1."""
        angles = np.arange(AZIMUTHS) * math.tau / AZIMUTHS
        near, opposite = (_matern(2 * np.sin((angles[:, None] + s * angles) / 2) / turn) for s in (-1, 1))
        around = (near + mirror * opposite) / 2 + LOPSIDED**2 * (near - mirror * opposite) / 2
        upwards = _matern((self.elevations[:, None] - self.elevations) / RISE)
        values, vectors = np.linalg.eigh(np.kron(upwards, around))
        kept = values > 1e-3 * values.max()
        return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))

    def surface(self, size: CarSize, table: Array) -> Surface:
        """The table as a calibration file holds it."""
        rows = table.reshape(len(self.elevations), AZIMUTHS).clip(-0.9, 0.9).round(4)
        return Surface(size, self.elevations.round(4).tolist(), rows.tolist())


def _matern(distance: Array) -> Array:
    scaled = math.sqrt(3) * np.abs(distance)
    return np.asarray((1 + scaled) * np.exp(-scaled))
