"""A provider: offers a plug-in sensor's ready measurements as Messages C."""

import math
from collections import deque

from msgspec import Struct

from devices.agents.observer import Seller
from devices.agents.part import ALL, RECORD, Outputs
from devices.readings import Observation
from smc.messages import Measurement, MessageC
from testbed.plugins import PluginError
from testbed.schema.plan import Plan


class Provider(Seller):
    """The scenario's `camera` faults and `price` apply to it as to a camera."""

    hears = (Observation,)

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan, plan.devices[name].cost)
        self._devices, self._frame = plan.devices, 0
        self._late: deque[tuple[float, Observation]] = deque()

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        assert isinstance(message, Observation)
        if not self._fault.delay:
            return self._offer(message)
        self._late.append((now + self._fault.delay, message))
        self.wake = self._late[0][0]
        return ()

    def tick(self, now: float) -> Outputs:
        _, seen = self._late.popleft()
        self.wake = self._late[0][0] if self._late else math.inf
        return self._offer(seen)

    def _offer(self, seen: Observation) -> Outputs:
        vehicle = self._vehicle(seen)
        if self._fault.blind or vehicle not in self._targets or vehicle == self._name:
            return
        (east, north), y, anchor = self._fault.bias, seen.y, seen.anchor
        if anchor is None:
            y = [value + row[0] * east + row[1] * north for value, row in zip(y, seen.C, strict=True)]
        else:  # to misplace the anchor is to misplace the car
            anchor = anchor[0] + east, anchor[1] + north, anchor[2]
        self._frame = max(self._frame + 1, round(1000 * seen.captured))  # it goes on rising after a restart
        measurement = Measurement(seen.C, seen.V, y)
        offer = MessageC(
            self._name, vehicle, self._frame, seen.captured, measurement, self._cost, anchor=anchor
        )
        yield offer, ALL
        yield offer, RECORD

    def _vehicle(self, seen: Observation) -> str:
        if seen.vehicle is None and len(self._targets) == 1:
            return self._targets[0]
        if seen.vehicle not in self._devices:
            sensor = self._devices[self._name].sensor
            raise PluginError(
                f"the sensor {sensor and sensor.kind} gave an Observation of {seen.vehicle!r}; name one of "
                f"the targets, which are {', '.join(self._targets)}"
            )
        return seen.vehicle
