"""One driver under observation: how often it reads, what it last read, and whether to give up on it."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any, Protocol

import msgspec

from devices.drivers.guarded import Guarded
from devices.natnet import Tracker
from devices.readings import DriveReading, ImuReading, MocapFrame, Observation, Sightings
from devices.ros2.link import STARTING, Channel
from testbed.schema.inventory import Device


class Driver(Protocol):
    """What all drivers have in common."""

    @property
    def problem(self) -> str | None: ...

    def poll(self, now: float) -> Sequence[Any]: ...

    def close(self) -> None: ...


class Feed(ABC):
    """A subclass says how its kind of reading is shown."""

    name: str
    patience = 0.8  # without a reading; by then a driver has said what is wrong

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.count = 0
        self.latest: Any = None
        self._recent: deque[float] = deque(maxlen=120)
        self._heard: float | None = None

    def poll(self, now: float) -> Sequence[Any]:
        """The new readings."""
        readings = self.read(now)
        if readings or self._heard is None or self.is_starting():
            self._heard = now
        if readings:
            self.latest = readings[-1]
            self.count += len(readings)
            self._recent.extend(reading.captured for reading in readings)
        return readings

    def read(self, now: float) -> Sequence[Any]:
        """Poll the driver."""
        return self.driver.poll(now)

    def is_starting(self) -> bool:
        """Whether it is too early to hold its silence against it."""
        return STARTING in (self.driver.problem or "")

    def failed(self, now: float) -> bool:
        """Whether nothing has come for too long."""
        return self._heard is not None and now - self._heard > self.patience

    def problem(self) -> str:
        """What to check while there is no reading."""
        return self.driver.problem or f"nothing has come from the {self.name} yet: give it more time."

    def status(self) -> str:
        """The rate and the last reading."""
        span = self._recent[-1] - self._recent[0]
        rate = f"{(len(self._recent) - 1) / span:5.1f}" if span > 0 else "    -"
        topics = "".join(f"\n{'':10}{channel}" for channel in self.channels() if not channel.problem)
        return f"{self.name:<9} {rate} Hz  {self.describe()}{topics}"

    def channels(self) -> list[Any]:
        """Its ROS 2 topics, if it has any."""
        own = getattr(self.driver.driver, "channels", ()) if isinstance(self.driver, Guarded) else ()
        return [channel for channel in own if isinstance(channel, Channel) and channel.topic.use != "latched"]

    def as_json(self, reading: Any) -> dict[str, Any]:
        """A reading as a line of `--json`."""
        return {"source": self.name, **msgspec.to_builtins(reading)}

    @abstractmethod
    def describe(self) -> str:
        """The last reading, in words."""


class DriveFeed(Feed):
    """Speed and voltage come in separate replies, so the last of each is kept."""

    name = "drive"
    latest: DriveReading
    _speed = _voltage = "-"

    def read(self, now: float) -> Sequence[DriveReading]:
        readings = self.driver.poll(now)
        for reading in readings:
            self._speed = self._speed if reading.speed is None else f"{reading.speed:+.2f}"
            self._voltage = self._voltage if reading.voltage is None else f"{reading.voltage:.1f}"
        return readings

    def describe(self) -> str:
        return f"speed {self._speed} m/s  battery {self._voltage} V  {self.driver.problem or ''}".rstrip()


class ImuFeed(Feed):
    """Yaw, to be checked by turning the car to the left."""

    name = "imu"
    latest: ImuReading

    def describe(self) -> str:
        return f"yaw {self.latest.yaw:+.3f} rad ({math.degrees(self.latest.yaw):+.1f}°)"


class CameraFeed(Feed):
    """The cars in the last frame, by their depth."""

    name = "camera"
    patience = 6.0  # a D435's first frame, and a network's first image, can take seconds
    latest: Sightings

    def describe(self) -> str:
        cars = [f"{car.point[2]:.2f} m (confidence {car.confidence:.2f})" for car in self.latest.detections]
        dropped = (
            f"; {self.latest.without_depth} dropped for lack of depth" if self.latest.without_depth else ""
        )
        late = "; the frame came late" if self.latest.late else ""
        return (f"cars at {', '.join(cars)}" if cars else "no car found") + dropped + late


class SensorFeed(Feed):
    """A provider's last measurement."""

    name = "sensor"
    patience = 2.0
    latest: Observation

    def problem(self) -> str:
        return self.driver.problem or "the sensor has measured nothing: put a car in its view."

    def describe(self) -> str:
        seen = self.latest
        values = (f"{value:+.3f} ± {math.sqrt(seen.V[row][row]):.3f}" for row, value in enumerate(seen.y))
        return (
            f"{'range' if seen.anchor else 'measured'} {'  '.join(values)} of {seen.vehicle or 'the target'}"
        )


class MocapFeed(Feed):
    """Every rigid body, and which of the inventory's cars have no pose."""

    name = "optitrack"
    latest: MocapFrame

    def __init__(self, driver: Driver, devices: dict[str, Device]) -> None:
        super().__init__(driver)
        self._tracker = Tracker(devices)
        self._first: float | None = None
        self._age = 0.0

    def read(self, now: float) -> Sequence[MocapFrame]:
        frames = self.driver.poll(now)
        for frame in frames:
            self._tracker.update(frame)
            self._age = now - frame.captured
            self._first = now if self._first is None else self._first
        if self.channels():  # ROS has no frames of its own, so one with nobody in it shows nothing
            return (
                []
                if self.is_starting()
                else [one for one in frames if any(body.tracked for body in one.bodies)]
            )
        if self._first is not None and now - self._first < self.patience / 2:  # the names may be on their way
            return [frame for frame in frames if all(body.name is not None for body in frame.bodies)]
        return frames

    def problem(self) -> str:
        reasons = dict.fromkeys(self._tracker.missing().values()) if self.channels() else ()
        return " ".join(f"{why}." for why in reasons) or super().problem()

    def as_json(self, reading: MocapFrame) -> dict[str, Any]:
        bodies = [
            {"id": body.id, "name": body.name, "tracked": body.tracked, "position": body.pose.position}
            for body in reading.bodies
        ]
        return {"frame": reading.frame, "bodies": bodies}

    def describe(self) -> str:
        lines = [f"frame {self.latest.frame}, read {1000 * self._age:.1f} ms after its exposure"]
        width = max((len(body.name or "") for body in self.latest.bodies), default=0)
        for body in sorted(self.latest.bodies, key=lambda body: body.id):
            place = "x {:+.3f}  y {:+.3f}  z {:+.3f}  yaw {:+.3f}".format(*body.pose.position, body.pose.yaw)
            lines.append(
                f"{body.id:>5}  {body.name or '':<{width}}  {place if body.tracked else 'not tracked'}"
            )
        lines += [f"  {name} has no pose: {why}." for name, why in self._tracker.missing().items()]
        return "\n".join(lines)
