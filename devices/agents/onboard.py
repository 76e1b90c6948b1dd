"""A target's onboard sensors: the newest reading of each, the IMU's alignment, and the scripted faults."""

import cmath
from collections import deque
from collections.abc import Iterable
from random import Random
from statistics import fmean

from devices.agents.part import overtaken
from devices.readings import DriveReading, ImuReading
from devices.virtual.normals import Normals
from testbed.bus.messages import Fix
from testbed.geometry import wrap
from testbed.recording.record_kinds import Reading
from testbed.schema.events import Event, SensorFault

MAX_AGE = 0.1  # an older reading says more about the past than about this step
STANDING_FIXES, STANDING_YAWS = 40, 100  # a second of each


class _Channel:
    """One scalar sensor, and what the scenario does to it."""

    def __init__(self, random: Random) -> None:
        self.newest: tuple[float, float] | None = None
        self._random = random
        self._fault, self._since = SensorFault(), 0.0
        self._last: float | None = None

    def disturb(self, now: float, fault: SensorFault | str | None) -> None:
        if fault is not None:
            self._fault, self._since = fault if isinstance(fault, SensorFault) else SensorFault(), now

    def take(self, time: float, offset: float = 0.0) -> Reading | None:
        newest, self.newest, fault = self.newest, None, self._fault
        if newest is None or time - newest[0] > MAX_AGE or fault.dropout:
            return None
        if not fault.freeze or self._last is None:
            error = fault.bias + fault.drift * (time - self._since) + self._random.gauss(0, fault.noise)
            self._last = newest[1] + offset + error
        return Reading(newest[0], [self._last], fault.noise**2)


class Onboard:
    """Each reading is handed to at most one step. A car with no IMU takes its heading from the fixes."""

    def __init__(self, seed: str, has_imu: bool) -> None:
        random = Normals(seed)
        self._has_imu = has_imu
        self._heading, self._speed = _Channel(random), _Channel(random)
        self._fix: Fix | None = None
        self._fixes: deque[Fix] = deque(maxlen=STANDING_FIXES)
        self._yaws: deque[ImuReading] = deque(maxlen=STANDING_YAWS)
        self._yaw_offset = 0.0

    def add(self, reading: Fix | ImuReading | DriveReading) -> None:
        """Take in a reading."""
        if type(reading) is ImuReading:
            self._heading.newest = reading.captured, reading.yaw
            self._yaws.append(reading)
        elif type(reading) is DriveReading:
            if reading.speed is not None:
                self._speed.newest = reading.captured, reading.speed
        elif type(reading) is Fix:
            if self._fixes and overtaken(reading.captured, self._fixes[-1].captured):
                return
            self._fix = reading
            self._fixes.append(reading)
            if not self._has_imu:
                self._heading.newest = reading.captured, reading.heading

    def apply(self, now: float, event: Event) -> None:
        """Take up the event's faults."""
        self._heading.disturb(now, event.imu)
        self._speed.disturb(now, event.encoder)

    def waiting_for(self, now: float) -> str | None:
        """What is still needed to know where the standing car is."""
        if len(self._fixes) < STANDING_FIXES / 2 or now - self._fixes[-1].captured > 2 * MAX_AGE:
            return "its position from ground truth"
        if self._has_imu and (len(self._yaws) < 5 or now - self._yaws[-1].captured > 2 * MAX_AGE):
            return "IMU readings"
        return None

    def align(self) -> list[float]:
        """The standing car's state. From now on the IMU's yaw, which counts from power-on, is a heading."""
        heading = _mean_angle(fix.heading for fix in self._fixes)
        if self._has_imu:
            recent = (imu.yaw for imu in self._yaws if imu.captured >= self._fixes[0].captured)
            self._yaw_offset = wrap(heading - _mean_angle(recent))
        return [fmean(fix.x for fix in self._fixes), fmean(fix.y for fix in self._fixes), heading, 0.0]

    def take(self, time: float) -> tuple[Reading | None, Reading | None, Reading | None]:
        """The position, heading and speed for the step at `time`, where there is a fresh one."""
        fix, self._fix = self._fix, None
        position = None
        if fix is not None and time - fix.captured <= MAX_AGE:
            position = Reading(fix.captured, [fix.x, fix.y], fix.variance)
        return position, self._heading.take(time, self._yaw_offset), self._speed.take(time)


def _mean_angle(angles: Iterable[float]) -> float:
    return cmath.phase(sum(cmath.rect(1, angle) for angle in angles))
