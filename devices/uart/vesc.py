"""The VESC motor controller with a steering servo on its servo output, as on F1TENTH and MuSHR cars."""

import binascii
import re
import struct
from typing import ClassVar

from devices.uart.codec import DriveCodec, Telemetry
from testbed.schema.inventory import Device

VERSION, VALUES, BRAKE, ERPM, SERVO, SOME_VALUES = 0, 4, 7, 8, 12, 50
VALUE_FIELDS = "hhiiiihihiiiiiiB"  # how the values begin
ERPM_FIELD, VOLTAGE_FIELD, FAULT_FIELD = 7, 8, 15
OLDEST = (
    3,
    7,
)  # earlier firmware orders its values differently, and the earliest takes SERVO for its settings
FAULTS = {
    1: "over-voltage",
    2: "under-voltage",
    3: "gate driver",
    4: "over-current",
    5: "transistors too hot",
    6: "motor too hot",
}
LONGEST = 1024  # no firmware sends a longer payload
_START = re.compile(b"[\x02\x03]")


def packet(payload: bytes) -> bytes:
    """A payload with its length, checksum and delimiters."""
    size = len(payload)
    head = struct.pack(">BB", 2, size) if size < 256 else struct.pack(">BH", 3, size)
    return head + payload + struct.pack(">HB", binascii.crc_hqx(payload, 0), 3)


class Packets:
    """Cuts payloads out of a byte stream.

    A start byte whose packet has not all arrived does not hold up the search, since it may be noise
    that promises a thousand bytes.
    """

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The payloads that `data` completes."""
        data = self._rest + data
        payloads, at, keep = [], 0, len(data)
        while found := _START.search(data, at):
            start, at = found.span()
            body = start + data[start]  # a start byte is also the length of its header
            size = int.from_bytes(data[at:body], "big")
            end = body + size + 3
            if size > LONGEST:
                continue
            if end > len(data):
                keep = min(keep, start)
            elif size and data[end - 1] == 3 and binascii.crc_hqx(data[body : end - 1], 0) == 0:
                payloads.append(data[body : end - 3])
                at, keep = end, len(data)
        self._rest = data[keep:]
        return payloads


def read_values(payload: bytes) -> dict[int, int]:
    """The fields, by number, that a reply with all values or with a selection holds."""
    if payload[0] not in (VALUES, SOME_VALUES):
        return {}
    mask, at = (-1, 1) if payload[0] == VALUES else (int.from_bytes(payload[1:5], "big"), 5)
    values = {}
    for number, code in enumerate(VALUE_FIELDS):
        if mask >> number & 1:
            start, at = at, at + struct.calcsize(">" + code)
            if at <= len(payload):
                (values[number],) = struct.unpack_from(">" + code, payload, start)
    return values


class Vesc(DriveCodec):
    """Never sends ALIVE, so the board's own time-out still lets the car coast when commands cease.

    The servo is left alone until the board has named a firmware on which that command means the servo.
    """

    defaults: ClassVar[dict[str, float]] = {
        "erpm_gain": 4614.0,  # ERPM at 1 m/s
        "servo_centre": 0.5304,
        "servo_gain": -1.2135,  # per radian to the left
        "servo_min": 0.15,
        "servo_max": 0.85,
        "brake_current": 5.0,
    }

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        options = self.options
        if not 1 <= abs(options["erpm_gain"]) <= 1e6 or options["servo_gain"] == 0:
            raise ValueError("erpm_gain must be 1 to 1e6 in size, and servo_gain cannot be 0")
        if not 0 <= options["servo_min"] < options["servo_centre"] < options["servo_max"] <= 1:
            raise ValueError("servo_min, servo_centre and servo_max must rise in that order within 0 to 1")
        if not 0 < options["brake_current"] <= 200:
            raise ValueError("brake_current must be above 0 and at most 200 A")
        self._packets = Packets()
        self._firmware: tuple[int, ...] = ()

    @property
    def _understood(self) -> bool:
        return self._firmware >= OLDEST

    def forget(self) -> None:
        self._firmware, self.problem = (), None

    def steering_range(self) -> tuple[float, float]:
        options, limit = self.options, self.device.max_steering
        ends = [
            (options[end] - options["servo_centre"]) / options["servo_gain"]
            for end in ("servo_min", "servo_max")
        ]
        return max(min(ends), -limit), min(max(ends), limit)

    def drive(self, speed: float, steering: float) -> bytes:
        options = self.options
        servo = options["servo_centre"] + options["servo_gain"] * steering
        servo = min(max(servo, options["servo_min"]), options["servo_max"])
        refused = self._firmware and not self._understood
        if speed == 0 or refused:  # a set point of 0 ERPM may only release the motor
            motor = struct.pack(">Bi", BRAKE, round(1000 * options["brake_current"]))
        else:
            motor = struct.pack(">Bi", ERPM, round(options["erpm_gain"] * speed))
        wheels = packet(struct.pack(">Bh", SERVO, round(1000 * servo))) if self._understood else b""
        return packet(motor) + wheels

    def request(self, voltage: bool) -> bytes:
        # The values hold the voltage anyway, so the slow request checks which firmware is plugged in.
        version = packet(bytes([VERSION])) if voltage or not self._understood else b""
        return version + packet(bytes([VALUES]))

    def decode(self, data: bytes) -> list[Telemetry]:
        replies = []
        for payload in self._packets.feed(data):
            if payload[0] == VERSION and len(payload) >= 3:
                self._hear_firmware(payload[1], payload[2])
            elif self._understood and (values := read_values(payload)).keys() >= {ERPM_FIELD, VOLTAGE_FIELD}:
                replies.append(
                    Telemetry(values[ERPM_FIELD] / self.options["erpm_gain"], values[VOLTAGE_FIELD] / 10)
                )
                if FAULT_FIELD in values:
                    self.problem = _fault(values[FAULT_FIELD])
        return replies

    def _hear_firmware(self, major: int, minor: int) -> None:
        if (major, minor) != self._firmware:
            self._firmware, self.problem = (major, minor), None
        if not self._understood:
            self.problem = (
                f"The VESC runs firmware {major}.{minor}, which this driver neither reads nor drives: "
                f"update it to {OLDEST[0]}.{OLDEST[1]} or newer with VESC Tool."
            )


def _fault(code: int) -> str | None:
    name = f" ({FAULTS[code]})" if code in FAULTS else ""
    return f"The VESC reports fault {code}{name}: type `faults` in VESC Tool's terminal." if code else None
