"""A target's emulated GPS: its tracked pose, with the scripted noise and faults."""

import math
from bisect import bisect_right

from devices.virtual.normals import Normals
from testbed.bus.messages import Fix
from testbed.geometry import Pose, wrap
from testbed.schema.events import PositionFault
from testbed.schema.plan import Plan, Trace

ALIGNMENT_NOISE = 0.02  # σ of a fix's heading for a car with an IMU, which uses it only before the start


class Gps:
    """One target's position sensor."""

    def __init__(self, name: str, plan: Plan) -> None:
        self.fault, self.since = PositionFault(), 0.0
        self._random = Normals(f"{plan.seed}/{name}/gps")
        self._healthy, self._traces = plan.noise.position, plan.traces
        self._heading_noise = (
            ALIGNMENT_NOISE if plan.devices[name].imu else math.sqrt(plan.noise.heading_variance)
        )
        self._last: Fix | None = None
        self._last_error = -math.inf, [0.0, 0.0]

    def fix(self, captured: float, pose: Pose) -> Fix | None:
        fault, last, gauss = self.fault, self._last, self._random.gauss
        if fault.dropout:
            return None
        sigma, age = fault.noise or self._healthy, captured - self.since
        error = self._error(captured)
        x = pose.position[0] + fault.bias[0] + fault.drift[0] * age + error[0] * sigma
        y = pose.position[1] + fault.bias[1] + fault.drift[1] * age + error[1] * sigma
        if fault.freeze and last is not None:
            x, y = last.x, last.y
        told = sigma if fault.announced else self._healthy
        self._last = Fix(captured, x, y, wrap(gauss(pose.yaw, self._heading_noise)), told**2)
        return self._last

    def _error(self, captured: float) -> list[float]:
        """On x and y, in standard deviations. The same numbers are drawn whatever the kind of error."""
        fault, error = self.fault, [self._random.gauss(), self._random.gauss()]
        if fault.trace is not None:
            return played(self._traces[fault.trace_key], captured - self.since)
        if fault.correlation_time:
            then, last = self._last_error
            kept = math.exp(-abs(captured - then) / fault.correlation_time)
            error = [kept * old + math.sqrt(1 - kept**2) * new for old, new in zip(last, error, strict=True)]
            self._last_error = captured, error
        return error


def played(trace: Trace, age: float) -> list[float]:
    """A trace's error `age` seconds after its start."""
    age = max(age, 0.0) % trace[-1][0]
    after = bisect_right(trace, (age, math.inf))
    (start, *old), (end, *new) = trace[after - 1], trace[after]
    return [a + (b - a) * (age - start) / (end - start) for a, b in zip(old, new, strict=True)]
