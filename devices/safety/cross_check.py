"""Compares a car's commands, encoder and IMU with ground truth, and names the likely cause when they differ.

The limits are wide: they let an uncalibrated car, a slow servo and noisy sensors pass, and catch what is
broken. The car reports its readings before any scripted fault is added, so those play no part.
"""

import cmath

from devices.natnet.tracking import WRONG_AXIS
from devices.safety.accounts import LAGS, Accounts, Moment
from devices.safety.distance_check import DistanceCheck
from devices.safety.imu_check import ImuCheck
from devices.safety.steering_check import MOST_TRIM, judge_steering
from testbed.bus.messages import Odometry
from testbed.geometry import Pose, wrap
from testbed.schema.plan import Plan

DOUBTS = 3  # more reports that disagree than agree, so that one bad pose or reading stops nothing
TILT = 0.2


class CrossCheck:
    """One driving car's. `finding` is set, for good, once its sources disagree."""

    def __init__(self, name: str, plan: Plan) -> None:
        self.finding: str | None = None
        self.accounts = Accounts()
        self._name, self._device = name, plan.devices[name]
        self._measured = bool(plan.cars[name].moves)  # then its steering and IMU are what is being found out
        self._calibrated = plan.cars[name].figures.braking is not None
        self._distance = DistanceCheck(name, plan, self.accounts)
        self._imu = ImuCheck(name, plan.noise.heading_variance)
        self._level: float | None = None
        self._doubt: str | None = None
        self._doubts = 0

    def see(self, time: float, pose: Pose) -> None:
        """Take in a true pose."""
        self.accounts.see(time, pose)
        self._judge()

    def hear(self, own: Odometry) -> None:
        """Take in the car's report."""
        self.accounts.hear(own)
        self._judge()

    def suspicion(self) -> str | None:
        """The likely cause if the car must stop anyway, on evidence that would not have stopped it yet."""
        if self._doubt or not self.accounts.moments:
            return self._doubt
        return judge_steering(self._name, self._device, self.accounts, 0.15, LAGS[1:3])

    def displaced(self, since: Moment) -> str | None:
        """How the standing car is not where its commands since that moment have put it, if it is not."""
        now, device = self.accounts.moments[-1], self._device
        true = (now.sight.position - since.sight.position) * cmath.rect(1, -since.sight.yaw)
        (x, y, heading), (x0, y0, heading0) = now.own.place, since.own.place
        miss, speed = true - complex(x - x0, y - y0) * cmath.rect(1, -heading0), abs(since.own.speed)
        slide = speed**2 / (2 * device.braking)
        if now.own.counted is None and not self._calibrated:  # then nothing tells how long its stop was
            ahead = cmath.rect(1, heading - heading0)
            miss -= ahead * min(max((miss / ahead).real, 0.0), slide + speed * LAGS[2])
        off = abs(miss)
        twist = abs(wrap(now.sight.yaw - since.sight.yaw - heading + heading0))
        way = abs(now.own.told - since.own.told) + slide
        turn_slack = 0.3 * abs(heading - heading0) + way * MOST_TRIM / device.wheelbase
        if off < 0.04 + way * (0.3 + turn_slack / 2) and twist < 0.1 + turn_slack:
            return None
        advice = "" if self._calibrated else ". If nobody touched it, run `python -m calibration.car`"
        return f"it is {off:.2f} m and {twist:.2f} rad from where it should have come to rest{advice}"

    def _judge(self) -> None:
        for _ in self.accounts.pair_up():
            imu = self._imu.judge(self.accounts)
            self._doubt = self._tilt() or self._distance.judge()
            if not (self._doubt or self._measured or self.accounts.is_stuck()):
                self._doubt = imu or judge_steering(self._name, self._device, self.accounts)
            self._doubts = self._doubts + 1 if self._doubt else max(self._doubts - 1, 0)
            if self._doubts >= DOUBTS and self.finding is None:
                self.finding = self._doubt

    def _tilt(self) -> str | None:
        pitch = self.accounts.moments[-1].sight.pitch
        if self._level is None or not self.accounts.moments[-1].own.told:
            self._level = pitch
        if abs(tilt := pitch - self._level) < TILT:
            return None
        return (
            f"ground truth and {self._name} disagree: truth has the car tilting by {abs(tilt):.2f} rad as it "
            f"drives on the floor. The up axis is likely wrong: {WRONG_AXIS}"
        )
