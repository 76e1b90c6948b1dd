"""How a camera's offers err: their bias, variance, latency and how long an error persists."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from calibration.common.least_squares import Array, block_deviation, spread
from calibration.common.run_truth import healthy
from experiments.storage.recorded_run import Run
from smc.messages import MessageC
from smc.noise import CameraNoise
from testbed.errors import LabError

MIN_OFFERS = 100
POSITION = [[1, 0, 0, 0], [0, 1, 0, 0]]
APART = 1e6  # seconds put between runs, so that no error is compared with another run's
GATE = 5.0  # in σ; beyond it an offer is an outlier, which the estimator gates as well
LAGS = np.geomspace(0.1, 8.0, 14)  # seconds; the edges of the bins in which errors are compared
MIN_SHARE, MAX_SHARE = 0.1, 0.95  # a smaller share of persisting error is taken for none


@dataclass(frozen=True)
class CameraFit:
    """A camera's figures, and the evidence for them."""

    noise: CameraNoise
    deviations: dict[str, float]
    errors: Array  # of the inliers, in x and y
    outliers: int
    lags: Array
    correlations: Array


def fit_camera(runs: list[Run], name: str) -> CameraFit:
    """Pool a camera's offers over the runs, leaving out those made during its scripted faults."""
    drives = [(run, car) for run in runs if name in run.plan.devices for car in run.plan.targets]
    rows = np.vstack([_offers(run, name, car, n * APART) for n, (run, car) in enumerate(drives)])
    if len(rows) < MIN_OFFERS:
        raise LabError(
            f"it made {len(rows)} sound offers, and {MIN_OFFERS} are needed. Drive longer in its view."
        )
    centred = (rows[:, 3:] - np.median(rows[:, 3:], axis=0)) / rows[:, 2:3]
    inliers = np.all(np.abs(centred) <= GATE * spread(centred), axis=1)
    times, waits, scales, errors = *rows[inliers, :3].T, rows[inliers, 3:]
    bias = errors.mean(axis=0)
    scaled = (errors - bias) / scales[:, None]
    squares = np.mean(scaled**2, axis=1)
    lags, correlations = autocorrelation(times, scaled)
    share, persistence = fit_decay(lags, correlations)
    noise = CameraNoise(
        bias=(float(bias[0]), float(bias[1])),
        variance=float(squares.mean()),
        latency=max(0.0, float(np.median(waits))),
        latency_jitter=max(CameraNoise().latency_jitter, float(spread(waits - np.median(waits)))),
        correlation_time=persistence,
        correlated_share=share,
    )
    deviations = {
        "bias": max(map(block_deviation, errors.T)),
        "variance": block_deviation(squares),
        "latency": block_deviation(waits),
    }
    return CameraFit(noise, deviations, errors, int((~inliers).sum()), lags, correlations)


def _offers(run: Run, name: str, car: str, apart: float) -> Array:
    """Rows of capture time plus `apart`, latency, σ relative to that at confidence 1, and the error."""
    frames: dict[float, tuple[float, ...]] = {}
    for _, time, offer in run.of(MessageC, name):
        if offer.vehicle == car and offer.measurement.C == POSITION:
            scale = (offer.measurement.V[0][0] / run.plan.devices[name].variance) ** 0.5
            frames.setdefault(
                offer.captured, (offer.captured, time - offer.captured, scale, *offer.measurement.y)
            )
    rows: Array = np.reshape(sorted(frames.values()), (-1, 5))
    rows[:, 3:] -= run.truth(car, rows[:, 0])[:, :2]
    rows = rows[np.isfinite(rows).all(axis=1) & healthy(run, name, "camera", rows[:, 0])]
    rows[:, 0] += apart
    return rows


def autocorrelation(times: Array, errors: Array) -> tuple[Array, Array]:
    """Lags, and the correlation of errors that far apart. `times` rise, and may have gaps."""
    totals = np.vstack([np.zeros(errors.shape[1]), np.cumsum(errors, axis=0)])
    lags, products = [], []
    for near, far in itertools.pairwise(LAGS):
        first, last = np.searchsorted(times, times + near), np.searchsorted(times, times + far)
        if (pairs := np.sum(last - first)) >= MIN_OFFERS:
            lags.append((near + far) / 2)
            products.append(np.sum(errors * (totals[last] - totals[first])) / pairs)
    return np.array(lags), np.array(products) / np.mean(np.sum(errors**2, axis=1))


def fit_decay(lags: Array, correlations: Array) -> tuple[float, float]:
    """The share and the time constant of share·exp(−lag/time), or zeros if next to nothing persists."""
    if len(lags) < 3:
        return CameraNoise().correlated_share, CameraNoise().correlation_time
    share, time = least_squares(
        lambda x: x[0] * np.exp(-lags / x[1]) - correlations,
        (0.5, 1.0),
        bounds=((0, LAGS[0]), (1, 4 * LAGS[-1])),
    ).x.tolist()
    if share * np.exp(-lags[0] / time) < MIN_SHARE:
        return 0.0, 0.0
    return min(share, MAX_SHARE), time
