"""The mocap agent: ground truth for those who may have it, and an emulated GPS for each target."""

import math
from random import Random

from msgspec import Struct

from devices.agents.part import ALL, RECORD, Outputs, Part
from devices.natnet.tracking import Tracker
from devices.readings import MocapFrame
from testbed.bus.messages import Fix, Truth
from testbed.geometry import Pose, wrap
from testbed.schema.events import Event, PositionFault
from testbed.schema.plan import Plan

SEND_PERIOD = 0.02  # every frame is recorded, but two for each step are enough for the bus
ALIGNMENT_NOISE = 0.02  # σ of a fix's heading for a car with an IMU, which uses it only before the start


class _Gps:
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


class Mocap(Part):
    """Takes Motive's frames, or a simulation's truth as it is."""

    hears = (MocapFrame, Truth)

    def __init__(self, plan: Plan) -> None:
        self._tracker = Tracker(plan.devices) if plan.ideal_sensors is None else Tracker({})
        self._receivers = {name: _Gps(name, plan) for name in plan.targets}
        self._last_sent = -math.inf

    def waiting_for(self, now: float) -> str | None:
        return (
            "; ".join(f"the pose of {name}: {why}" for name, why in self._tracker.missing().items()) or None
        )

    def apply(self, now: float, event: Event) -> None:
        gps = self._receivers[event.device or ""]
        gps.fault = event.position if isinstance(event.position, PositionFault) else PositionFault()
        gps.since = now

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        if isinstance(message, MocapFrame):
            message = Truth(message.captured, message.frame, self._tracker.update(message))
        assert isinstance(message, Truth)
        if not 0 <= message.captured - self._last_sent < SEND_PERIOD:
            self._last_sent = message.captured
            yield message, ALL
            for name, gps in self._receivers.items():
                if name in message.cars and (fix := gps.fix(message.captured, message.cars[name])):
                    yield fix, name
        yield message, RECORD
