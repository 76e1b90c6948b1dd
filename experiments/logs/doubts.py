"""Signs that logs do not fit together, as a wrong sign, frame, unit or clock leaves them."""

from collections.abc import Iterator

import numpy as np

from experiments.logs.motion import MANOEUVRE, Odometry, Track
from experiments.trajectories.trajectory import Array, Trajectory

GROSS = 4.0  # σ, for the median of a sensor's errors
ASKEW = 0.35  # radians between where a vehicle points and where it goes
SCALES = (0.7, 1.4)  # of the odometry over the truth
FASTEST_TURN = 12.0  # rad/s, which no vehicle keeps up


def of_frame(name: str, poses: Trajectory) -> Iterator[str]:
    """Whether the vehicle seems to climb."""
    x, y, z = np.ptp(poses.positions, axis=0)
    if z > max(3 * y, 0.2 * x, 1.0):
        yield f"{name} moves along z and hardly along y, but z is up. For KITTI's frame add `optical: true`"


def of_gyro(name: str, rates: Array) -> Iterator[str]:
    """Whether its turn rates seem to be in degrees."""
    if (fast := np.quantile(np.abs(rates), 0.95)) > FASTEST_TURN:
        yield f"{name} has the vehicle turn at {fast:.0f} rad/s. If that is deg/s, add `scale: 0.01745`"


def of_odometry(
    name: str, odometry: Odometry, times: Array, truth: tuple[Track, Array] | None
) -> Iterator[str]:
    """Its gaps; and where there is truth, whether its chords are as long as those and bend the same way."""
    dt = times[1] - times[0]
    if silent := np.count_nonzero(odometry.silent) * dt:
        longest = odometry.silent.max()
        since = times[odometry.silent.argmax()] - longest
        yield (
            f"{name} is silent for {silent:.1f} s in all, and for {longest:.1f} s from {since:.1f} s on. "
            "The filter's Q is raised there"
        )
    if truth is None:
        return
    every = max(round(MANOEUVRE / 2 / dt), 1)
    (reckoned, turned), (track, heading) = (
        (part[::every] for part in pair) for pair in (odometry.reckoned(), truth)
    )
    own, true = np.diff(reckoned), np.diff(track)
    moving = np.abs(np.nan_to_num(true)) > 0.3 * np.abs(np.nan_to_num(true)).max(initial=0.0)
    if moving.sum() < 5:
        return
    if not SCALES[0] < (scale := np.median(np.abs(own[moving] / true[moving]))) < SCALES[1]:
        yield f"{name} has the vehicle go {scale:.3g} times as far as the truth does. Is its speed in m/s?"
    both, aside = moving[1:] & moving[:-1], true * own.conj()
    told = np.angle(own[1:] * own[:-1].conj())[both]
    bends = np.angle(true[1:] * true[:-1].conj())[both]
    clear = (np.abs(bends) > 0.1) & (np.abs(bends) < 1.5)
    if (
        clear.sum() >= max(5, 0.1 * len(bends))
        and bends[1:].dot(bends[:-1]) > 0  # a truth's scatter zigzags, while a turn goes on
        and not 0.5 < (ratio := np.median(told[clear] / bends[clear])) < 2
    ):
        yield (
            f"{name} has the vehicle turn {ratio:.3g} times as much as the truth does. Is its turn rate in "
            "rad/s, and positive to the left?"
        )
    askew = np.angle(np.nansum((aside * np.exp(1j * (turned - heading)[:-1]))[moving]))
    if abs(askew) > ASKEW:
        yield (
            f"the vehicle goes {askew:.2f} rad off the truth's heading. Turn the truth so that its x is "
            "ahead, or leave its heading out with `columns`"
        )


def of_readings(
    name: str, rows: Array, truth: Track, sigma: float, anchor: list[float] | None
) -> Iterator[str]:
    """Whether rows of time and position, or of time and range from `anchor`, are far beyond their σ."""
    if anchor is None:
        errors = np.abs(rows[:, 1] + 1j * rows[:, 2] - truth)
    else:
        errors = np.abs(rows[:, 1] - np.hypot(np.abs(truth - complex(*anchor[:2])), sum(anchor[2:])))
    known = errors[~np.isnan(errors)]
    if len(known) and (usual := np.median(known)) > GROSS * sigma:
        yield (
            f"{name} is usually {usual:.3g} m off the truth, though its σ is given as {sigma:.3g} m. Is it "
            "in the truth's frame and units, and on its clock?"
        )
