"""The sensors for which the monitor has no hypotheses, heard as one."""

from collections.abc import Sequence

import numpy as np

from smc.checks import Array
from smc.levels import alpha
from smc.messages import MessageC, Motion
from smc.noise import NoiseFigures
from smc.robust import faults
from smc.robust.hypotheses import TRACK
from smc.robust.readings import Rows
from smc.robust.sightings import Sightings, as_white


def pooled(
    offers: Sequence[MessageC],
    seen: Sightings,
    motion: Motion,
    figures: NoiseFigures,
    track: tuple[Array, Array],
) -> Rows | None:
    """The offers that are no outliers from the track's estimate and covariance, as one measurement."""
    x, P = track
    gates = [alpha(1 - faults.OUTLIER, len(offer.measurement.y)) for offer in offers]
    passed = seen.distances(x, P, np.array(motion.process)) <= gates
    frames = [figures.camera(offer.sensor).correlation_time / motion.dt for offer in offers]
    V = np.array([as_white(seen, index, each) for index, each in enumerate(frames)])
    weighted = np.linalg.solve(V, seen.C).transpose(0, 2, 1)[passed]
    values, vectors = np.linalg.eigh((weighted @ seen.C[passed]).sum(axis=0))
    if not (known := values > 1e-9 * values[-1]).any():
        return None
    H, values = vectors.T[known], values[known]
    evidence = (weighted @ (seen.y - seen.C.dot(x))[passed, :, None]).sum(axis=0)[:, 0]
    y = H.dot(x) + H.dot(evidence) / values
    return Rows(H, np.diag(1 / values), y, [TRACK] * len(y))
