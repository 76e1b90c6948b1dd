"""Fits how a car answers its commands to its true track.

Motor and servo each answer after a dead time, with a first-order lag; the motor's acceleration and braking
are limited. Distances and turns over short spans are compared, so no noisy pose is differentiated twice.
"""

import math
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from calibration.common.least_squares import Array
from testbed.errors import LabError
from testbed.geometry import MAX_GAP
from testbed.schema.car_figures import CarFigures

STEP, SPAN = 0.01, 10  # the grid, and how many of its steps are compared as one
CREEPING = 0.008  # m/s
GAINS, MOST_TRIM, MOST_DELAY = (0.5, 2.0), 0.3, 0.5
WORST_SPEED, WORST_STEERING = 0.08, 0.06  # RMS misfits, in m/s and rad, beyond which the model does not hold
HARDER, EVIDENT = 1.2, 30.0  # braking is known if this much more would worsen χ² by so much
LOWER_BOUND = "braking_is_lower_bound"
OPTIONS = "Correct `drive.options` or the board's own settings"


class Drive(NamedTuple):
    """What was recorded, each as rows that begin with the time."""

    track: Array  # x, y and unwrapped heading
    commands: Array  # speed and steering
    speeds: Array  # from the encoder
    yaws: Array  # from the IMU
    wheelbase: float


class Fit(NamedTuple):
    """The figures, their evidence, and rows of the commanded, the true and the fitted values over time."""

    figures: CarFigures
    evidence: dict[str, float]
    time: Array
    speed: Array
    steering: Array


class Grid:
    """A drive at even steps: the distance and the turn in each, and whether truth had it."""

    def __init__(self, drive: Drive) -> None:
        stamps = drive.track[:, 0]
        self.edges = np.arange(drive.commands[0, 0], stamps[-1], STEP)
        x, y, heading = (np.interp(self.edges, stamps, drive.track[:, axis]) for axis in (1, 2, 3))
        self.way = np.diff(x + 1j * y) * np.exp(-1j * (heading[1:] + heading[:-1]) / 2)
        self.ahead, self.turn = self.way.real, np.diff(heading)
        self.seen = (
            np.diff(stamps)[np.searchsorted(stamps, self.edges[1:]).clip(1, len(stamps) - 1) - 1] < MAX_GAP
        )
        self._commands = drive.commands

    def commanded(self, values: Array, dead_time: float = 0.0) -> Array:
        """The mean over each step of what takes these values from each command's time on."""
        times = np.append(self._commands[:, 0], max(self._commands[-1, 0], self.edges[-1]) + 1)
        totals = np.concatenate([[0.0], np.cumsum(values * np.diff(times))])
        return np.asarray(np.diff(np.interp(self.edges - dead_time, times, totals)) / STEP)


def _spans(steps: Array) -> Array:
    return np.asarray(steps[: len(steps) // SPAN * SPAN].reshape(-1, SPAN).sum(axis=1))


def fit_car(drive: Drive, top_stair: float) -> Fit:
    """Fit a drive that begins with speeds rising to `top_stair`, or raise `LabError`."""
    grid = Grid(drive)
    if grid.seen.mean() < 0.8:
        raise LabError(f"ground truth covers only {grid.seen.mean():.0%} of the drive. Try another --centre.")
    whole = _spans(grid.seen.astype(float)) == SPAN
    dead_band = _dead_band(drive, top_stair)
    speed_gain, motor_delay, braking, at_least, speeds = _fit_motor(grid, drive, dead_band, whole)
    steering_gain, trim, servo_delay, angles = _fit_servo(grid, drive, whole)
    speed_error = float(np.sqrt(np.nanmean((speeds[1] - speeds[2]) ** 2)))
    steering_error = float(np.sqrt(np.nanmean((angles[1] - angles[2]) ** 2)))
    encoder_gain = _encoder_gain(grid, drive)
    gains = {"steering": steering_gain, "speed": speed_gain, "encoder": encoder_gain}
    for what, gain in gains.items():
        if not GAINS[0] <= gain <= GAINS[1]:
            raise LabError(
                f"its {what} gain is {gain:.2f}, and only {GAINS[0]} to {GAINS[1]} is made up for. {OPTIONS}."
            )
    if abs(trim) > MOST_TRIM or max(motor_delay, servo_delay) > MOST_DELAY:
        raise LabError(
            f"its trim is {trim:.2f} rad and it answers after {max(motor_delay, servo_delay):.2f} s; at most "
            f"{MOST_TRIM} rad and {MOST_DELAY} s will do. {OPTIONS}."
        )
    if speed_error > WORST_SPEED or steering_error > WORST_STEERING:
        raise LabError(
            f"no gains explain its drive: {speed_error:.2f} m/s and {steering_error:.2f} rad are left over. "
            "Look for slipping wheels, loose steering or markers, and a low battery."
        )
    figures = CarFigures(
        **{f"{what}_gain": round(gain, 4) for what, gain in gains.items()},
        steering_trim=round(trim, 4) + 0.0,
        dead_band=round(dead_band, 3),
        imu_reversed=_imu_reversed(drive),
        delay=round((motor_delay + servo_delay) / 2, 3),
        braking=round(braking, 2),
    )
    evidence = {
        "motor_delay": motor_delay,
        "servo_delay": servo_delay,
        "speed_rms": speed_error,
        "steering_rms": steering_error,
        LOWER_BOUND: float(at_least),
    }
    time = (np.arange(len(whole)) + 0.5) * SPAN * STEP
    return Fit(figures, {key: round(value, 4) for key, value in evidence.items()}, time, speeds, angles)


def _dead_band(drive: Drive, top_stair: float) -> float:
    """Midway between the last of the first, rising speeds at which it stands, and the next."""
    stamps, places = drive.track[:, 0], drive.track[:, 1] + 1j * drive.track[:, 2]
    stairs = [
        (speed, [row[0] for row in rows]) for speed, rows in groupby(drive.commands, lambda row: row[1])
    ]
    standing, moving = 0.0, None
    for speed, times in stairs:
        if not 0 < speed <= top_stair + 1e-6:
            break
        during = (stamps >= times[len(times) // 2]) & (stamps <= times[-1] + 0.05)
        if during.sum() < 3:
            continue
        if abs(np.polyfit(stamps[during] - times[0], places[during], 1)[0]) < max(CREEPING, speed / 5):
            standing, moving = speed, None
        elif moving is None:
            moving = speed
    if moving is None:
        raise LabError(f"it stands at every speed up to {standing:g} m/s. Lower the board's least speed.")
    return float(standing + moving) / 2 if standing else 0.0


def _fit_motor(
    grid: Grid, drive: Drive, dead_band: float, whole: Array
) -> tuple[float, float, float, bool, Array]:
    """The gain, the delay, the hardest braking that was seen, whether it may brake harder, and the speeds.

    A slow car's stop is all lag, and never reaches the limit of its brakes.
    """
    told = drive.commands[:, 1]

    def speeds(parameters: Array) -> Array:
        gain, dead_time, lag, most_up, most_down = parameters.tolist()
        share, speed, found = -math.expm1(-STEP / lag), 0.0, [0.0]
        for wanted in (gain * grid.commanded(np.where(told >= dead_band, told, 0.0), dead_time)).tolist():
            speed += max(-most_down * STEP, min(most_up * STEP, share * (wanted - speed)))
            found.append(speed)
        return np.array(found)

    def misfit(parameters: Array) -> Array:
        ends = speeds(parameters)
        return np.asarray((_spans((ends[1:] + ends[:-1]) / 2) / SPAN - true)[whole.astype(bool)])

    def with_brakes(others: Array, most_down: float) -> Array:
        return misfit(np.append(others, most_down))

    true = _spans(grid.ahead) / (SPAN * STEP)
    bounds = [0.05, 0, 0.005, 0.2, 0.2], [10, 1, 1, 30, 30]
    solve = partial(least_squares, loss="soft_l1", f_scale=0.03)
    start = np.array([1, 0.03, 0.08, 2, 2])
    for _ in range(4):  # weak brakes with a short lag can be a false minimum, which harder ones lead out of
        solution = solve(misfit, start, bounds=bounds)
        best, fitted = solution.x, speeds(solution.x)
        # Over a twentieth of a second, since a lag's first instant says little about a stop.
        braking = float((fitted[:-5] - fitted[5:]).max() / (5 * STEP))
        harder = solve(with_brakes, best[:4], bounds=[end[:4] for end in bounds], args=[HARDER * braking])
        if (worse := len(solution.fun) * (harder.cost / solution.cost - 1)) > -EVIDENT:
            break
        start = np.append(harder.x, min(HARDER * braking, bounds[1][4]))
    rows = [
        _spans(grid.commanded(told)) / SPAN,
        np.where(whole, true, np.nan),
        _spans(fitted[1:] + fitted[:-1]) / SPAN / 2,
    ]
    at_least = best[4] > HARDER * braking or worse < EVIDENT
    return float(best[0]), float(best[1] + best[2]), braking, bool(at_least), np.array(rows)


def _fit_servo(grid: Grid, drive: Drive, whole: Array) -> tuple[float, float, float, Array]:
    """The gain, the trim, the delay, and the angles."""
    told, ahead, turn = drive.commands[:, 2], _spans(grid.ahead), _spans(grid.turn)
    driving = whole.astype(bool) & (ahead > 0.15 * SPAN * STEP)
    if driving.sum() < 100:
        raise LabError(
            f"it drove for only {driving.sum() * SPAN * STEP:.1f} s. Check its `max_speed` and its battery."
        )

    def turns(parameters: Array) -> Array:
        gain, trim, dead_time, lag = parameters
        kept = math.exp(-STEP / lag)
        angle = gain * lfilter([(1 - kept) / 2] * 2, [1, -kept], grid.commanded(told, dead_time)) + trim
        return _spans(grid.ahead * np.tan(angle.clip(-1.4, 1.4))) / drive.wheelbase

    bounds = [-3, -1, 0, 0.005], [3, 1, 1, 1]
    best = least_squares(
        lambda one: (turns(one) - turn)[driving],
        [1, 0, 0.03, 0.08],
        bounds=bounds,
        loss="soft_l1",
        f_scale=0.01,
    ).x
    per_metre = drive.wheelbase / np.where(driving, ahead, np.nan)
    rows = [
        _spans(grid.commanded(told)) / SPAN,
        np.arctan(turn * per_metre),
        np.arctan(turns(best) * per_metre),
    ]
    return float(best[0]), float(best[1]), float(best[2] + best[3]), np.array(rows)


def _encoder_gain(grid: Grid, drive: Drive) -> float:
    """From whole distances, which neither noise nor a late reading biases."""
    if not len(drive.speeds):
        return 1.0
    counted = np.interp(grid.edges[1:], *drive.speeds.T)[grid.seen].sum() * STEP
    return float(grid.ahead[grid.seen].sum() / counted) if counted else math.inf


def _imu_reversed(drive: Drive) -> bool:
    if not len(drive.yaws):
        return False
    true = np.interp(drive.yaws[:, 0], drive.track[:, 0], drive.track[:, 3])
    same, opposite = (abs(np.exp(1j * (drive.yaws[:, 1] - sign * true)).mean()) for sign in (1, -1))
    if max(same, opposite) < 0.85:
        raise LabError(
            "its IMU follows its turns with neither sign. Mount it level and firmly, and check `imu.driver`."
        )
    return bool(opposite > same)
