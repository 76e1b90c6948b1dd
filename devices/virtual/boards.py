"""The boards' ends of their wires. These twins do no I/O: the physics sets and reads their attributes."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from devices.uart import kmc, twist, vesc
from devices.uart.imus import Bno08xRvc, WitMotion
from devices.uart.registry import drive_codec, drive_plugin, imu_codec, imu_plugin, is_codec
from testbed.errors import InputError
from testbed.geometry import wrap
from testbed.schema.inventory import Device, Drive, Imu


class DriveTwin(ABC):
    """A drive board. The commands are what the wire last said; speed and voltage are what it reports."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.speed_command = self.steering_command = 0.0
        self.speed, self.voltage = 0.0, 7.8
        self.now = 0.0

    @abstractmethod
    def receive(self, data: bytes) -> bytes:
        """Take bytes from the host, cut anywhere, and give the board's answer."""

    def advance(self, now: float) -> None:
        """Let time pass."""
        self.now = now


class KmcTwin(DriveTwin):
    """Takes the worst case on both open points: it never stops by itself, and never gives up on a command."""

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._rest = b""

    def receive(self, data: bytes) -> bytes:
        data, answer = self._rest + data, b""
        while data and len(data) >= (size := self._size(data)):
            answer += self._obey(data[:size])
            data = data[size:]
        self._rest = data
        return answer

    @staticmethod
    def _size(data: bytes) -> int:
        if (first := data[:1]) == kmc.DRIVE:
            return 9
        if first != kmc.REGISTERS:
            return 1
        if len(data) < 4:
            return 4
        writing, count = data[2:4]
        return 4 + count * (5 if writing else 1) if writing <= 1 and count <= 16 else 1

    def _obey(self, command: bytes) -> bytes:
        if command == kmc.SPEED:
            return kmc.SPEED + struct.pack("<f", self.speed)
        if command == kmc.ASK_VOLTAGE:
            return kmc.VOLTAGE + struct.pack("<f", self.voltage)
        if command.startswith(kmc.DRIVE):
            speed, curvature = struct.unpack("<ff", command[1:])
            if math.isfinite(speed + curvature):
                self.speed_command = speed
                self.steering_command = math.atan(curvature * self.device.wheelbase)
        return b""


class VescTwin(DriveTwin):
    """Geared as the inventory says. It lets go of the motor a second after the last command."""

    TIMEOUT = 1.0

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self.firmware, self.fault = device.virtual.car.firmware, 0
        self.settings_ruined = False
        self._options = vesc.Vesc(device).options
        self._packets = vesc.Packets()
        self._commanded: float | None = None  # None until `advance` has dated the last motor command

    def receive(self, data: bytes) -> bytes:
        return b"".join(self._obey(payload[0], payload[1:]) for payload in self._packets.feed(data))

    def advance(self, now: float) -> None:
        super().advance(now)
        if self._commanded is None:
            self._commanded = now
        elif now - self._commanded >= self.TIMEOUT:
            self.speed_command = 0.0

    def _obey(self, command: int, argument: bytes) -> bytes:
        options, value = self._options, int.from_bytes(argument[:4], "big", signed=True)
        if command == vesc.VERSION:
            return vesc.packet(bytes([vesc.VERSION, *self.firmware]) + b"virtual\0")
        if command == vesc.VALUES:
            erpm, decivolts = round(self.speed * options["erpm_gain"]), round(10 * self.voltage)
            if self.firmware < (3, 7):  # seven temperatures, two currents and the duty cycle come first
                return vesc.packet(struct.pack(">B24xih24xB", vesc.VALUES, erpm, decivolts, self.fault))
            return vesc.packet(struct.pack(">B22xih24xB20x", vesc.VALUES, erpm, decivolts, self.fault))
        if command in (vesc.ERPM, vesc.BRAKE):
            self.speed_command = (
                value / options["erpm_gain"] if command == vesc.ERPM and not self.fault else 0.0
            )
            self._commanded = None
        elif command == vesc.SERVO and self.firmware <= (3, 0):  # there it sets the motor's configuration
            self.settings_ruined = True
        elif command == vesc.SERVO:
            self.steering_command = (value / 1000 - options["servo_centre"]) / options["servo_gain"]
        return b""


class TwistTwin(DriveTwin):
    """It never stops by itself."""

    _rest = b""

    def receive(self, data: bytes) -> bytes:
        *lines, self._rest = (self._rest + data).split(b"\n")
        for speed, rate in filter(None, (twist.numbers(b"V", line) for line in lines)):
            angle = math.atan(rate * self.device.wheelbase / speed) if speed else 0.0
            self.speed_command, self.steering_command = speed, rate if self.device.is_differential else angle
        return lines.count(b"?") * (b"S %.4f %.2f\n" % (self.speed, self.voltage))


class ImuTwin(ABC):
    """An IMU switched on facing `power_on_yaw`. It counts as `yaw_sign` says, unless `imu_reversed`."""

    def __init__(self, device: Device, power_on_yaw: float) -> None:
        sign = device.imu.yaw_sign or 1 if device.imu else 1
        self._sign = -sign if device.virtual.car.imu_reversed else sign
        self._power_on_yaw = power_on_yaw

    def emit(self, true_yaw: float) -> bytes:
        """One packet."""
        return self.encode(wrap(self._sign * (true_yaw - self._power_on_yaw)))

    @abstractmethod
    def encode(self, yaw: float) -> bytes:
        """The packet for the IMU's own yaw, in [-π, π)."""


class Bno08xRvcTwin(ImuTwin):
    """Level, and at rest as far as its accelerometer knows."""

    _index = 0

    def encode(self, yaw: float) -> bytes:
        self._index = (self._index + 1) % 256
        body = struct.pack("<B6h3x", self._index, round(100.0 * math.degrees(yaw)), 0, 0, 0, 0, 1000)
        return b"\xaa\xaa%b%c" % (body, sum(body) % 256)


class WitMotionTwin(ImuTwin):
    """Set to send angles only."""

    def encode(self, yaw: float) -> bytes:
        body = struct.pack("<BB4xH2x", 0x55, WitMotion.ANGLES, round(yaw * 32768 / math.pi) % 65536)
        return body + bytes([sum(body) % 256])


_TWINS: dict[type, type] = {
    kmc.Kmc: KmcTwin,
    twist.Twist: TwistTwin,
    vesc.Vesc: VescTwin,
    Bno08xRvc: Bno08xRvcTwin,
    WitMotion: WitMotionTwin,
}


def stand_in(device: Device) -> Device:
    """The device with one of our own boards in place of each driver that has no serial port to lead here."""
    drive, imu = device.drive, device.imu
    if drive is not None and not drive.port:
        drive = Drive(driver="twist", port="virtual", min_voltage=drive.min_voltage)
    if imu is not None and not imu.port:
        imu = Imu(driver="witmotion", port="virtual", yaw_sign=imu.yaw_sign)
    return replace(device, drive=drive, imu=imu)


def drive_twin(device: Device) -> DriveTwin:
    """The virtual counterpart of the device's drive board."""
    plugin = drive_plugin(device := stand_in(device))
    codec = drive_codec(device, plugin) if is_codec(plugin) else None
    assert device.drive is not None
    twin: DriveTwin = _twin_of(codec, "drive", device.drive.driver)(device)
    return twin


def imu_twin(device: Device, power_on_yaw: float) -> ImuTwin:
    """The virtual counterpart of the device's IMU."""
    plugin = imu_plugin(device := stand_in(device))
    codec = imu_codec(device, plugin) if is_codec(plugin) else None
    assert device.imu is not None
    twin: ImuTwin = _twin_of(codec, "imu", device.imu.driver)(device, power_on_yaw)
    return twin


def _twin_of(codec: object, kind: str, name: str) -> Callable[..., Any]:
    twin = getattr(type(codec), "twin", None) or _TWINS.get(type(codec))
    if twin is None:
        raise InputError(
            f"{kind}.driver: `{name}` has no virtual twin, so it runs only on the `hardware` backend; "
            "give its codec a `twin` (see docs/drivers.md), or leave out `port` to have ours stand in."
        )
    return twin


class MemoryLink:
    """A wire with no I/O, for lockstep: the twin answers at once, and the answer waits to be read."""

    def __init__(self, twin: DriveTwin | None = None) -> None:
        self.problem: str | None = None
        self.losses = 0
        self._twin = twin
        self._arrived = b""

    def feed(self, data: bytes) -> None:
        """Put bytes on the wire from the board's end."""
        self._arrived += data

    def read(self) -> bytes:
        """What has arrived, possibly nothing."""
        data, self._arrived = self._arrived, b""
        return data

    def write(self, data: bytes) -> None:
        """Hand bytes to the twin."""
        if self._twin is not None:
            self._arrived += self._twin.receive(data)

    def close(self) -> None:
        """There is nothing to let go of."""
