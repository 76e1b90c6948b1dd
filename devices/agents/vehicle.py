"""A vehicle that is not a target: it knows its own pose from OptiTrack, tells the cameras, and may drive."""

import math
from collections import deque

from msgspec import Struct

from devices.agents.part import ALL, Outputs, Part, overtaken
from devices.agents.pilot import Pilot
from testbed.bus.messages import Beacon, Truth
from testbed.geometry import MAX_GAP, Pose, pose_at

HISTORY = 400  # frames; more than a second at Motive's highest rate


class OwnPose(Part):
    """The recent poses of this car, and of no other."""

    hears = (Truth,)

    def __init__(self, name: str) -> None:
        self._name = name
        self._poses: deque[tuple[float, Pose]] = deque(maxlen=HISTORY)

    def waiting_for(self, now: float) -> str | None:
        return None if self.newest(now) else "its pose from ground truth"

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        assert isinstance(message, Truth)
        if self._name in message.cars and not (
            self._poses and overtaken(message.captured, self._poses[-1][0])
        ):
            self._poses.append((message.captured, message.cars[self._name]))
        return ()

    def newest(self, now: float) -> tuple[float, Pose] | None:
        """The latest pose and its time, unless tracking has been lost."""
        return self._poses[-1] if self._poses and now - self._poses[-1][0] <= 3 * MAX_GAP else None

    def at(self, time: float) -> Pose | None:
        """The pose at a recent time."""
        return pose_at(reversed(self._poses), time, MAX_GAP / 5)


class Vehicle(Part):
    """Announces where it is at each step and, given a pilot, follows its path."""

    def __init__(self, pose: OwnPose, pilot: Pilot | None, dt: float) -> None:
        self._pose, self._pilot, self._dt = pose, pilot, dt

    def begin(self, now: float, start: float) -> None:
        self.wake = start + self._dt / 2  # between the targets' steps, which keeps the bus clear for theirs

    def tick(self, now: float) -> Outputs:
        self.wake += self._dt * max(1, math.ceil((now - self.wake) / self._dt))
        if (newest := self._pose.newest(now)) is not None:
            time, pose = newest
            state = [*pose.position[:2], pose.yaw, self._pilot.measured_speed if self._pilot else 0.0]
            if self._pilot is not None:
                yield from self._pilot.drive(state)
            yield Beacon(time, state, 0.0), ALL
