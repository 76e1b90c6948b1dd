"""How far a car was from the path that it was to follow."""

import numpy as np

from experiments.storage.recorded_run import Array
from testbed.schema.plan import CarPlan

_BATCH = 64  # positions in a row, which lie close together and so near few of the path's segments


def off_path(car: CarPlan, positions: Array) -> Array:
    """The distance from each row's x and y to the line through the waypoints; NaN without either."""
    distances = np.full(len(positions), np.nan)
    if len(car.path) < 2:
        return distances
    corners = np.array([complex(*point) for point in car.path + car.path[: car.closed]])
    starts, spans = corners[:-1], np.diff(corners)
    inverse = np.divide(1, spans, out=np.zeros_like(spans), where=spans != 0)
    known = np.flatnonzero(np.isfinite(positions[:, :2]).all(axis=1))
    for first in range(0, len(known), _BATCH):
        rows = known[first : first + _BATCH]
        points = positions[rows, 0] + 1j * positions[rows, 1]
        middle = points.mean()
        rough = np.abs(middle - starts - ((middle - starts) * inverse).real.clip(0, 1) * spans)
        near = rough <= rough.min() + 2 * np.abs(points - middle).max()
        offsets = points[:, None] - starts[near]
        distances[rows] = np.abs(offsets - (offsets * inverse[near]).real.clip(0, 1) * spans[near]).min(
            axis=1
        )
    return distances


def tracking_error(distances: Array) -> dict[str, float | None]:
    """The RMS and the largest of those distances that are known."""
    known = distances[~np.isnan(distances)]
    if not len(known):
        return {"rms": None, "max": None}
    return {"rms": float(np.sqrt(np.mean(known**2))), "max": float(known.max())}
