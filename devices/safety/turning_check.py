"""Compares how far a differential car has turned with the least that it was told to."""

import math

from devices.safety.accounts import LAGS, Accounts

WINDOW = 0.3
CLEAR = 0.2  # rad; a smaller command proves nothing
LEAST_GAIN, SLACK = 0.5, 0.03  # wheels that skid in a turn lose much of it
SWAPPED = "Its left and right motors are likely swapped"
STALLED = "One of its motors is likely off, or its wheels are off the floor"


def judge_turning(name: str, accounts: Accounts, lags: tuple[float, ...] = LAGS) -> str | None:
    """What is wrong with its turning of late, if anything."""
    spans = [(accounts.ago(WINDOW + lag), accounts.ago(lag)) for lag in lags]
    asked = [last.own.steered - first.own.steered for first, last in spans if first and last]
    if len(asked) < len(lags) or (then := accounts.ago(WINDOW)) is None:
        return None
    side, true = math.copysign(1, asked[0]), accounts.moments[-1].turn - then.turn
    least = min(side * turn for turn in asked)
    if least < CLEAR or side * true >= LEAST_GAIN * least - SLACK:
        return None
    return (
        f"ground truth and {name}'s turning disagree: told to turn by {side * least:+.2f} rad, it turned by "
        f"{true:+.2f} rad. {SWAPPED if side * true < -least / 2 else STALLED}"
    )
