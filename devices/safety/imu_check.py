"""Compares an IMU's yaw with the true one. Their difference must stay what it was, but for a slow drift."""

import cmath
import math

from devices.safety.accounts import Accounts
from testbed.geometry import within, wrap

READINGS, LONGEST = 25, 1.2  # so many are averaged, from at most so many seconds
DRIFT, SCALE_ERROR = 0.01, 0.05  # rad/s, and rad for each one turned: how fast the difference may move
LATENCY = 0.1
SLACK, DISTURBANCE = 0.06, 0.35  # rad; an error that does not mirror the turn may be this much greater
REVERSE = "change the sign of `imu.yaw_sign`, or run `python -m calibration.car`"


class ImuCheck:
    """`variance` is that of one reading."""

    def __init__(self, name: str, variance: float) -> None:
        self._name, self._variance = name, variance
        self._zero: float | None = None
        self._zero_readings = 0
        self._time = self._yaw = 0.0

    def judge(self, accounts: Accounts) -> str | None:
        """Call for each new moment. Gives what is wrong, if anything."""
        now = first = accounts.moments[-1]
        if now.imu_error is None:
            return None
        total, count = 0j, 0
        for first in reversed(accounts.moments):
            if first.imu_error is not None:
                total, count = total + cmath.rect(first.own.yaws, first.imu_error), count + first.own.yaws
            if count >= READINGS or now.time - first.time >= LONGEST:
                break
        allowed = DRIFT * (now.time - self._time) + SCALE_ERROR * abs(wrap(now.sight.yaw - self._yaw))
        self._time, self._yaw = now.time, now.sight.yaw
        if self._zero is None or not now.own.told:  # until the car first drives
            self._zero, self._zero_readings = cmath.phase(total), count
        error = wrap(cmath.phase(total) - self._zero)
        self._zero += within(error, allowed)
        rate = abs(now.turn - first.turn) / max(now.time - first.time, 0.05)
        limit = SLACK + LATENCY * rate + 4 * math.sqrt(self._variance * (1 / count + 1 / self._zero_readings))
        if abs(error) < limit:
            return None
        facts = f"ground truth and {self._name}'s IMU disagree by {abs(error):.2f} rad"
        if self._mirrors(accounts):
            return f"{facts}: it turns the other way. The IMU is likely reversed: {REVERSE}"
        if abs(error) < limit + DISTURBANCE:
            return None
        return (
            f"{facts}. The IMU is likely stuck, loose, restarted or near a magnet: check it, and `imu.driver`"
        )

    @staticmethod
    def _mirrors(accounts: Accounts) -> bool:
        """Whether a reversed IMU explains the readings better than a stuck or a sound one."""
        known = [(moment.imu_error, moment) for moment in accounts.moments if moment.imu_error is not None]
        reverse, stuck, sound = (
            abs(sum(cmath.rect(moment.own.yaws, error + times * moment.turn) for error, moment in known))
            for times in (2, 1, 0)
        )
        return reverse > max(stuck, sound)
