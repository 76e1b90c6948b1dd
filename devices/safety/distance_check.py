"""Compares how far a car was told to go, how far its encoder counted, and how far ground truth moved."""

import cmath
import math
from itertools import pairwise

from devices.safety.accounts import LAGS, Accounts, Moment
from devices.uart.boards import POLL_PERIOD
from testbed.schema.plan import Plan

WINDOWS = (0.4, 1.2, 3.0)  # seconds; the longer ones are for slow cars
SHARE = 0.4  # the least that one source may make of the distance that another gives
SOME_WAY = 0.08
ASKEW = 0.8  # rad between where a car points and where it goes
STARTING = 1.0  # seconds that a motor may take to start
# With no encoder, a car whose pose stands may be driving unseen. It gets this far, and this long if it was
# moving or was at rest.
UNSEEN_WAY, UNSEEN_MOVING, UNSEEN_STARTING = 0.15, 0.25, 0.5
STILL = 0.01

SCALE = "Check the board's gearing in `drive.options`, and run `python -m calibration.car`"
BODY = "Check that `rigid_body` names this car's body, and that it follows the car in Motive or on its topic"
STUCK = f"Its rigid body is likely stuck or another car's, unless its wheels are off the floor. {BODY}"
SLIPS = f"Its wheels slip, or the scale of its speed is wrong. {SCALE}"
BACKWARDS = "It went backwards: its motor is reversed (`drive.options`), or `rear_axle.yaw` is off by π"
SIDEWAYS = "It did not go the way that its rigid body points: correct `rear_axle.yaw`"
COUNTS_BACKWARDS = (
    "Its encoder counts backwards: check the board's motor settings and `drive.driver`, or with ros2, "
    "`speed_sign` in `drive.options`"
)
DISOBEYS = (
    "Its drive board does not obey: check `drive.driver` and the board's own settings, and that no joystick "
    "or other program commands it"
)
PUSHED = f"It was pushed, the scale of its speed is wrong, or the body is another car's. {BODY}"
ENCODER = f"Its encoder has failed, or the scale of its speed is wrong. {SCALE}"
STALLED = (
    "The car does not move: its motor is likely stalled, off or below its dead band. Check its power, raise "
    "`speed`, or measure the dead band with `python -m calibration.car`"
)
STUCK_OR_STALLED = (
    "It reports no speed, so either its pose is frozen or another car's, or its motor is stalled, off or "
    f"below its dead band. {BODY}. If the car stood, check its power, and that no joystick outranks us"
)


class DistanceCheck:
    """While a car is being measured it may stand in its dead band."""

    def __init__(self, name: str, plan: Plan, accounts: Accounts) -> None:
        self._name, self._accounts = name, accounts
        self._braking, self._variance = plan.devices[name].braking, plan.noise.speed_variance
        self._may_stand = bool(plan.cars[name].moves)

    def judge(self) -> str | None:
        """What is wrong at the newest moment, if anything."""
        if found := self._unseen():
            return f"ground truth and {self._name} disagree: {found}"
        for seconds in WINDOWS:
            if (then := self._accounts.ago(seconds)) and (found := self._since(then)):
                return f"ground truth and {self._name} disagree: in {seconds:g} s {found}"
        return None

    def _unseen(self) -> str | None:
        """With no encoder, a frozen pose looks like a motor that stands, so neither is waited for."""
        moments = self._accounts.moments
        now = then = moments[-1]
        if now.own.counted is not None or self._may_stand:
            return None
        patience = UNSEEN_STARTING
        for earlier in reversed(moments):
            if not earlier.own.speed:
                break
            if abs(earlier.sight.position - now.sight.position) > STILL:
                patience = UNSEEN_MOVING
                break
            then = earlier
        seconds, told = now.time - then.time, now.own.told - then.own.told
        if seconds < patience - 1e-3 or abs(told) < UNSEEN_WAY:
            return None
        return f"in {seconds:.1f} s it was told to drive {told:.2f} m and truth stood. {STUCK_OR_STALLED}"

    def _since(self, then: Moment) -> str | None:
        now = self._accounts.moments[-1]
        seconds, way, told = now.time - then.time, now.way - then.way, now.own.told - then.own.told
        counted = None
        if now.own.counted is not None and then.own.counted is not None:
            counted = now.own.counted - then.own.counted
        cause = self._against_command(seconds, way, told, counted)
        if counted is not None:
            cause = cause or self._against_encoder(seconds, way, counted)
        if cause is None:
            return None
        encoder = "" if counted is None else f", its encoder counted {counted:.2f} m"
        return f"it was told to drive {told:.2f} m{encoder} and truth moved {abs(way):.2f} m. {cause}"

    def _against_command(
        self, seconds: float, way: complex, told: float, counted: float | None
    ) -> str | None:
        moved, accounts = abs(way), self._accounts
        if moved > SOME_WAY and abs(told) > SOME_WAY / 2 and (angle := abs(cmath.phase(way / told))) > ASKEW:
            return BACKWARDS if angle > math.pi - ASKEW else SIDEWAYS
        if SHARE * moved > abs(told) + SOME_WAY / 2:
            earlier = accounts.ago(seconds + LAGS[-1]) or accounts.moments[0]
            most = abs(accounts.moments[-1].own.told - earlier.own.told)
            if SHARE * (moved - self._slide()) > most + SOME_WAY / 2:
                return DISOBEYS if counted is not None and abs(counted) > 2 * most + SOME_WAY else PUSHED
        if self._may_stand or seconds < STARTING or abs(told) < max(SOME_WAY / 2, 5 * moved):
            return None
        since = accounts.moments[-1].time - seconds
        throughout = all(moment.own.speed for moment in accounts.moments if moment.time >= since)
        wheels_stand = counted is None or abs(counted) < max(abs(told) / 2, self._noise(seconds) / 2)
        if not (throughout and wheels_stand and accounts.is_stuck()):
            return None
        return STUCK_OR_STALLED if counted is None else STALLED

    def _against_encoder(self, seconds: float, way: complex, counted: float) -> str | None:
        moved, noise = abs(way), self._noise(seconds)
        if moved < SHARE * (abs(counted) - noise):
            return STUCK if self._accounts.is_stuck() else SLIPS
        if moved > SOME_WAY and counted * way.real < -noise * moved:
            return COUNTS_BACKWARDS
        most = abs(counted) + noise
        return ENCODER if most < SHARE * moved and most < SHARE * (moved - self._slide()) else None

    def _noise(self, seconds: float) -> float:
        return 0.01 + 5 * math.sqrt(self._variance * POLL_PERIOD * seconds)

    def _slide(self) -> float:
        """How far the car may have gone since a recent stop, with its wheels locked."""
        speeds = [abs(moment.own.speed) for moment in self._accounts.moments]
        return max((a for a, b in pairwise(speeds) if b < a / 2), default=0.0) ** 2 / (2 * self._braking)
