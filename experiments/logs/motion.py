"""A vehicle's logged motion, at the times of the steps: its odometry, and its true or fixed track."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from experiments.trajectories.trajectory import GAP_PERIODS, Array, Trajectory, interpolate
from testbed.geometry import wrap

SHORTEST_GAP = 0.5  # a shorter silence is bridged, however fast the log usually is
MANOEUVRE = 2.0  # seconds for which a turn or a change of speed may be taken to last
EARLY = 1e-5  # a reading stamped this long after a step is of that step: Unix time is no finer

Track = NDArray[np.complex128]  # points on the floor, as x + iy


def last_in_each_step(times: NDArray[np.floating[Any]], stamps: NDArray[np.floating[Any]]) -> dict[int, int]:
    """For each step but the first, the index of the last of the rising `stamps` since the step before."""
    steps = np.searchsorted(times, stamps).tolist()
    return {step: index for index, step in enumerate(steps) if 0 < step < len(times)}


def longest_gap(stamps: Array) -> float:
    """The longest silence in a log that is no gap."""
    periods = np.diff(np.unique(stamps))
    return max(GAP_PERIODS * float(np.median(periods)), SHORTEST_GAP) if len(periods) else SHORTEST_GAP


class Odometry:
    """Rows of time, speed and turn rate, as each step has them. A `gyro` has the turn rates instead."""

    def __init__(self, rows: Array, times: Array, gyro: Array | None = None) -> None:
        stamps, dt = rows[:, 0], float(times[1] - times[0])
        rates = rows[:, ::2] if gyro is None else gyro
        ticks = rates[:, 0]
        long = np.flatnonzero(np.diff(ticks) > max(longest_gap(ticks), MANOEUVRE))  # a turn dies away in it
        calm = np.concatenate([ticks[long] + MANOEUVRE / 2, ticks[long + 1] - MANOEUVRE / 2])
        knots = np.concatenate([rates, np.column_stack([calm, 0 * calm])])
        self.turns = _means(knots[np.argsort(knots[:, 0], kind="stable")], times)
        """The mean turn rate since the step before."""
        self.speeds = _means(rows[:, :2], times)
        self.readings = {0: float(np.interp(times[0], *rows[:, :2].T))} | {
            step: float(rows[index, 1]) for step, index in last_in_each_step(times, stamps - EARLY).items()
        }
        """The newest speed, for the steps that have one."""
        self.silent = np.maximum(_silent(stamps, times), _silent(ticks, times))
        """For a step in a gap, how long that has lasted."""
        self._spread = float(np.mean(self.turns**2)), float(self.speeds.var())
        self._dt = dt

    def doubt(self, step: int) -> list[float] | None:
        """What a step in a gap adds to diag Q: the vehicle may turn and change speed as it does elsewhere."""
        if not self.silent[step]:
            return None
        turn, speed = self._spread
        return [
            0.0,
            0.0,
            2 * turn * min(float(self.silent[step]), MANOEUVRE) * self._dt,
            speed * self._dt / MANOEUVRE,
        ]

    def reckoned(self) -> tuple[Track, Array]:
        """The track and the heading by dead reckoning, from the origin and a heading of zero."""
        heading = np.cumsum(self.turns) * self._dt
        moves = self.speeds * self._dt * np.exp(1j * (heading - self.turns * self._dt / 2))
        return np.cumsum(moves), heading


def _silent(stamps: Array, times: Array) -> Array:
    gaps = np.diff(stamps, append=stamps[-1]) > longest_gap(stamps)
    before = (np.searchsorted(stamps, times - (times[1] - times[0]) / 2) - 1).clip(0)
    return np.where(gaps[before] & (times > times[0]), times - stamps[before], 0.0)


def _means(rows: Array, times: Array) -> Array:
    """The mean, since the step before, of the line through rows of time and value. Zero for the first."""
    knots = np.union1d(rows[:, 0], times)
    values = np.interp(knots, *rows.T)
    area = np.cumsum(np.diff(knots, prepend=knots[0]) * (values + np.append(0.0, values[:-1])) / 2)
    return np.append(0.0, np.diff(np.interp(times, knots, area)) / np.diff(times))


def track_at(poses: Trajectory, times: Array) -> tuple[Track, Array]:
    """The positions and headings at `times`. NaN in a gap, and as every heading of a log that has none."""
    found, _ = interpolate(poses, times, longest_gap(poses.times))
    track = found.positions[:, 0] + 1j * found.positions[:, 1]
    if found.quaternions is None:
        return track, np.full(len(times), np.nan)
    x, y, z, w = found.quaternions.T
    return track, np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def has_headings(poses: Trajectory) -> bool:
    """Whether its orientations say anything. Many a TUM file has the identity on every line, to fill it."""
    if poses.quaternions is None:
        return False
    along, across = np.ptp(poses.positions[:, :2], axis=0)
    return bool(poses.quaternions[:, :3].any() or across <= 0.1 * along)


def true_states(poses: Trajectory, times: Array, steps: Array, odometry: Odometry) -> Array:
    """Rows of time, x, y, heading and speed. With no headings in the log, the way that it moves stands in."""
    (track, heading), span = track_at(poses, times), max(steps[1] - steps[0], 0.1)
    velocity = (track_at(poses, times + span / 2)[0] - track_at(poses, times - span / 2)[0]) / span
    if poses.quaternions is None:
        forwards = np.where(np.interp(times, steps, odometry.speeds) < 0, -velocity, velocity)
        moving = np.abs(np.nan_to_num(velocity)) > 0.1 * np.abs(odometry.speeds).max()
        last = np.maximum.accumulate(np.where(moving, np.arange(len(times)), moving.argmax()))
        heading = np.nan_to_num(np.angle(forwards[last]))
    speed = (velocity * np.exp(-1j * heading)).real
    return np.column_stack([times, track.real, track.imag, wrap(heading), speed])


def first_heading(track: Track, odometry: Odometry, noise: float = 0.0) -> float | None:
    """The one that lays dead reckoning on the first stretch of a track, or None if that goes nowhere."""
    known = ~np.isnan(track)
    track, reckoned = track[known], odometry.reckoned()[0][known]
    reach = np.abs(reckoned - reckoned[0])
    enough = min(max(0.05 * reach.max(), 0.3, 10 * noise), reach.max())
    stretch = slice(int(np.argmax(reach >= enough)) + 1)
    fit = np.vdot(reckoned[stretch] - reckoned[stretch].mean(), track[stretch] - track[stretch].mean())
    return float(np.angle(fit)) if abs(fit) > 1e-9 else None
