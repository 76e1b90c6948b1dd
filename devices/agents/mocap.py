"""The mocap agent: ground truth for those who may have it, and an emulated GPS for each target."""

import math

from msgspec import Struct

from devices.agents.gps import Gps
from devices.agents.part import ALL, RECORD, Output, Outputs, Part
from devices.natnet.tracking import Tracker
from devices.readings import MocapFrame
from testbed.bus.messages import Truth
from testbed.schema.events import Event, PositionFault
from testbed.schema.plan import Plan

SEND_PERIOD = 0.02  # every frame is recorded, but two for each step are enough for the bus


class Mocap(Part):
    """Takes Motive's frames, or a simulation's truth as it is."""

    hears = (MocapFrame, Truth)

    def __init__(self, plan: Plan) -> None:
        self._tracker = Tracker(plan.devices if plan.ideal_sensors is None else {}, plan.safety.longest)
        self._receivers = {name: Gps(name, plan) for name in plan.targets}
        self._last_sent = -math.inf
        self._tracked: list[str] = []
        self._unsent: Truth | None = None

    def waiting_for(self, now: float) -> str | None:
        names: dict[str, list[str]] = {}
        for name, why in self._tracker.missing().items():
            names.setdefault(why, []).append(name)
        return "; ".join(f"the pose of {', '.join(cars)}: {why}" for why, cars in names.items()) or None

    def apply(self, now: float, event: Event) -> None:
        if event.position is None:
            return
        gps = self._receivers[event.device or ""]
        gps.fault = event.position if isinstance(event.position, PositionFault) else PositionFault()
        gps.since = now

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        if type(message) is MocapFrame:
            message = Truth(message.captured, message.frame, self._tracker.update(message))
        assert isinstance(message, Truth)
        tracked = list(message.cars)
        changed, self._tracked = self._tracked != tracked, tracked
        outputs: list[Output] = []
        if changed and self._unsent is not None:  # so that a gap looks no longer on the bus than it was
            outputs.append((self._unsent, ALL))
        self._unsent = None
        if not 0.0 <= message.captured - self._last_sent < SEND_PERIOD:
            self._last_sent = message.captured
            outputs.append((message, ALL))
            for name, gps in self._receivers.items():
                if name in message.cars and (fix := gps.fix(message.captured, message.cars[name])):
                    outputs.append((fix, name))
        elif changed:
            outputs.append((message, ALL))
        else:
            self._unsent = message
        outputs.append((message, RECORD))
        return outputs
