"""Drives a car through the moves by which `calibration.car` measures it."""

from bisect import bisect_right

from msgspec import Struct

from devices.agents.part import RECORD, RESOLUTION, Outputs, Part
from devices.agents.pilot import Pilot
from devices.readings import ImuReading
from testbed.bus.messages import Fix
from testbed.schema.plan import Plan


class Rehearsal(Part):
    """Steers on the fixes alone, since neither the IMU nor the encoder can be trusted yet."""

    hears = (Fix, ImuReading)

    def __init__(self, name: str, plan: Plan, pilot: Pilot) -> None:
        self._moves, self._dt, self._pilot = plan.cars[name].moves, plan.dt, pilot
        self._fix: Fix | None = None
        self._start = 0.0

    def waiting_for(self, now: float) -> str | None:
        return None if self._fix else "its position from ground truth"

    def begin(self, now: float, start: float) -> None:
        if now <= start:
            self._start = self.wake = start

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        if isinstance(message, Fix):
            self._fix = message
        else:
            yield message, RECORD

    def tick(self, now: float) -> Outputs:
        assert self._fix is not None
        self.wake = self._start + self._dt * (round((now - self._start) / self._dt) + 1)
        due = bisect_right(self._moves, now - self._start + 2 * RESOLUTION, key=lambda move: move.at)
        yield from self._pilot.make(self._moves[due - 1], [self._fix.x, self._fix.y, self._fix.heading, 0.0])
