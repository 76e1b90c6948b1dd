"""What a board's driver has to provide: bytes in, bytes out, with no port and no clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from testbed.schema.inventory import Device


class Telemetry(NamedTuple):
    """One reply of a drive board."""

    speed: float | None = None
    voltage: float | None = None


class DriveCodec(ABC):
    """A drive board's protocol."""

    baud: ClassVar[int] = 115200
    rtscts: ClassVar[bool] = False
    differential: ClassVar[bool] = False  # whether it can drive such a car, whose `steering` is a turn rate
    defaults: ClassVar[dict[str, Any]] = {}  # the names that `options` in the inventory may set
    problem: str | None = None  # what is wrong with the board, if the codec knows

    def __init__(self, device: Device) -> None:
        self.device = device
        self.options = self.defaults | (device.drive.options if device.drive else {})

    @abstractmethod
    def drive(self, speed: float, steering: float) -> bytes:
        """The command for a speed and a steering angle, which are within the car's limits."""

    def stop(self) -> bytes:
        """The command that brings the car to rest. A new codec's must be harmless on any firmware."""
        return self.drive(0.0, 0.0)

    def forget(self) -> None:  # noqa: B027
        """The board was away, so the one that answers next may be another."""

    def steering_range(self) -> tuple[float, float]:
        """The furthest that a command can steer, to the right and to the left."""
        return -self.device.max_steering, self.device.max_steering

    @abstractmethod
    def request(self, voltage: bool) -> bytes:
        """Ask for the battery's voltage, or else the speed. The last request was answered or given up."""

    @abstractmethod
    def decode(self, data: bytes) -> list[Telemetry]:
        """The replies that `data` completes. It may start or end anywhere, and hold anything."""


class ImuCodec(ABC):
    """The protocol of an IMU that sends without being asked."""

    baud: ClassVar[int] = 115200

    @abstractmethod
    def decode(self, data: bytes) -> list[float]:
        """The yaw angles that `data` completes. It may start or end anywhere, and hold anything."""


class FixedPackets:
    """Cuts packets of one size out of a byte stream, skipping whatever lies between them."""

    def __init__(self, header: bytes, size: int, valid: Callable[[bytes], bool]) -> None:
        self._header, self._size, self._valid = header, size, valid
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The valid packets that `data` completes."""
        data = self._rest + data
        packets, at = [], 0
        while 0 <= (start := data.find(self._header, at)) <= len(data) - self._size:
            packet = data[start : start + self._size]
            if self._valid(packet):
                packets.append(packet)
                at = start + self._size
            else:
                at = start + 1
        self._rest = data[max(at, len(data) - self._size + 1) :]
        return packets
