"""What the ROS 2 drivers share: their topics on the agent's bridge, and readings on our clock."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from devices.ros2.link import Channel, Link
from devices.ros2.stamps import Stamps
from testbed.geometry import Quaternion, from_angles
from testbed.plugins import Context
from testbed.schema.inventory import Device, OptiTrack
from testbed.schema.ros import Stamped, topics_of

RECORD_PERIOD = 1.0


class Source:
    """`part` is the driver's key in the inventory. Each topic's clock offset goes into the recording."""

    def __init__(self, owner: Device | OptiTrack, part: str, options: Stamped, context: Context) -> None:
        topics = topics_of(owner, part)
        self.link = Link.shared(owner.ros)
        self.channels = [self.link.open(topic) for topic in topics]
        self._options, self._context = options, context
        self._clocks: dict[str, Stamps] = {}
        self._next_record = 0.0

    @property
    def problem(self) -> str | None:
        """Why no readings come, with the fix."""
        problems = [channel.problem for channel in self.channels]
        problems += [clock.problem(name) for name, clock in self._clocks.items()]
        return " ".join(dict.fromkeys(filter(None, problems))) or None

    def readings(self, channel: Channel) -> Iterator[tuple[float, float, list[Any]]]:
        """When each message was captured, when it arrived, and its fields."""
        for heard in channel.take():
            if (captured := self.clock(channel.topic.name).captured(heard)) is not None:
                yield captured, heard.arrived, heard.fields

    def clock(self, name: str) -> Stamps:
        """That of a topic, or of one frame on it."""
        if name not in self._clocks:
            self._clocks[name] = Stamps(self._options)
        return self._clocks[name]

    def pump(self, now: float) -> None:
        """Call before `readings`."""
        self.link.pump()
        if now >= self._next_record:
            self._next_record = now + RECORD_PERIOD
            self._context.record(
                **{f"clock offset of {name}": one.offset for name, one in self._clocks.items()}
            )

    def close(self) -> None:
        """Let go of the bridge."""
        self.link.release()


def rotation(fields: Sequence[float]) -> Quaternion | None:
    """An orientation as a unit quaternion, or None if it is none. KAIST writes (1.57, 0, yaw, 1)."""
    x, y, z, w = fields
    if w == 1 and abs(x - math.pi / 2) < 0.01 and math.isfinite(z):
        return from_angles(z)
    norm = math.hypot(x, y, z, w)
    return (x / norm, y / norm, z / norm, w / norm) if 0.9 < norm < 1.1 else None


def sane(*numbers: float) -> bool:
    """Whether all could be of a lab. One that is not finite is not."""
    return all(abs(number) < 1e6 for number in numbers)
