"""Compares the steering angle that a car's true way shows with the least that it was asked for."""

import math

from devices.safety.accounts import LAGS, Accounts
from devices.safety.turning_check import judge_turning
from testbed.schema.inventory import Device

CLEAR, FULL = 0.16, 0.4  # a smaller command proves nothing, and a larger may be beyond the servo's travel
LEAST_GAIN, MOST_TRIM = 0.7, 0.1
LEVEL = 0.05  # a car that truth has tilting by more may be turning about the wrong axis
REVERSED = (
    "The steering is likely reversed: change the sign of `servo_gain` in `drive.options`, or reverse the "
    "servo in the board's or its ROS node's own settings"
)
OFF = (
    "The servo is likely off, jammed or unplugged; a VESC's servo output is off from the factory. If it does "
    "move, check `drive.options` and run `python -m calibration.car`"
)


def judge_steering(
    name: str, device: Device, accounts: Accounts, seconds: float = 0.2, lags: tuple[float, ...] = LAGS
) -> str | None:
    """What is wrong with the steering over the last `seconds`, or over more if the car is slow."""
    if device.is_differential:
        return judge_turning(name, accounts, lags)
    now = accounts.moments[-1]
    while (then := accounts.ago(seconds)) and abs(now.way.real - then.way.real) < device.wheelbase / 3:
        seconds *= 2
    if then is None or accounts.is_stuck() or abs(now.sight.pitch - then.sight.pitch) > LEVEL:
        return None
    if accounts.ago(now.time - then.time + max(lags)) is None:
        return None
    true = math.atan(device.wheelbase * (now.turn - then.turn) / (now.way.real - then.way.real))
    side, least, due = 0.0, math.inf, FULL
    for lag in lags:  # mostly the first one explains it
        asked = accounts.steering_since(then, lag)
        side = side or math.copysign(1, asked)
        least = min(least, side * asked)
        due = min(least, FULL)
        if least < min(CLEAR, 0.9 * device.max_steering) or side * true >= LEAST_GAIN * due - MOST_TRIM:
            return None
    return (
        f"ground truth and {name}'s steering disagree: told to steer {side * least:+.2f} rad, it drove as "
        f"with {true:+.2f} rad. {REVERSED if side * true < -due / 2 else OFF}"
    )
