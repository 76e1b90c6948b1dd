"""A target's emulated GPS: its tracked pose, with the scripted noise and faults."""

import math
from random import Random

from testbed.bus.messages import Fix
from testbed.geometry import Pose, wrap
from testbed.schema.events import PositionFault
from testbed.schema.plan import Plan

ALIGNMENT_NOISE = 0.02  # σ of a fix's heading for a car with an IMU, which uses it only before the start


class Gps:
    """One target's position sensor."""

    def __init__(self, name: str, plan: Plan) -> None:
        self.fault, self.since = PositionFault(), 0.0
        self._random = Random(f"{plan.seed}/{name}/gps")
        self._healthy = plan.noise.position
        self._heading_noise = (
            ALIGNMENT_NOISE if plan.devices[name].imu else math.sqrt(plan.noise.heading_variance)
        )
        self._last: Fix | None = None

    def fix(self, captured: float, pose: Pose) -> Fix | None:
        fault, last, gauss = self.fault, self._last, self._random.gauss
        if fault.dropout:
            return None
        sigma, age = fault.noise or self._healthy, captured - self.since
        x, y = (gauss(pose.position[i] + fault.bias[i] + fault.drift[i] * age, sigma) for i in (0, 1))
        if fault.freeze and last is not None:
            x, y = last.x, last.y
        self._last = Fix(captured, x, y, wrap(gauss(pose.yaw, self._heading_noise)), sigma**2)
        return self._last
