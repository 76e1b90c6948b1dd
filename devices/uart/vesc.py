"""The VESC motor controller with a steering servo on its servo output, as on F1TENTH and MuSHR cars."""

import binascii
import re
import struct
from typing import ClassVar

from devices.uart.codec import DriveCodec, Telemetry
from testbed.schema.inventory import Device

VERSION, VALUES, BRAKE, ERPM, SERVO, SOME_VALUES = 0, 4, 7, 8, 12, 50
VALUE_FIELDS = "hhiiiihih"  # how the values begin; the last two are ERPM and tenths of a volt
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


def read_values(payload: bytes) -> tuple[int, float] | None:
    """ERPM and volts from a reply with all values or a selection, if it holds both."""
    if payload[0] == VALUES:
        fields, start = VALUE_FIELDS, 1
    elif payload[0] == SOME_VALUES and (mask := int.from_bytes(payload[1:5], "big")) >> 7 & 3 == 3:
        fields, start = "".join(code for bit, code in enumerate(VALUE_FIELDS) if mask >> bit & 1), 5
    else:
        return None
    if len(payload) < start + struct.calcsize(">" + fields):
        return None
    *_, erpm, decivolts = struct.unpack_from(">" + fields, payload, start)
    return erpm, decivolts / 10


class Vesc(DriveCodec):
    """Never sends ALIVE, so the board's own time-out still lets the car coast when commands cease."""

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
        self._understood = False

    def drive(self, speed: float, steering: float) -> bytes:
        options = self.options
        servo = options["servo_centre"] + options["servo_gain"] * steering
        servo = min(max(servo, options["servo_min"]), options["servo_max"])
        if speed == 0:  # a set point of 0 ERPM may only release the motor
            motor = struct.pack(">Bi", BRAKE, round(1000 * options["brake_current"]))
        else:
            motor = struct.pack(">Bi", ERPM, round(options["erpm_gain"] * speed))
        return packet(motor) + packet(struct.pack(">Bh", SERVO, round(1000 * servo)))

    def request(self, voltage: bool) -> bytes:
        # The values hold the voltage anyway, so the slow request checks which firmware is plugged in.
        version = packet(bytes([VERSION])) if voltage or not self._understood else b""
        return version + packet(bytes([VALUES]))

    def decode(self, data: bytes) -> list[Telemetry]:
        replies = []
        for payload in self._packets.feed(data):
            if payload[0] == VERSION and len(payload) >= 3:
                self._check_firmware(payload[1], payload[2])
            elif self._understood and (values := read_values(payload)):
                replies.append(Telemetry(values[0] / self.options["erpm_gain"], values[1]))
        return replies

    def _check_firmware(self, major: int, minor: int) -> None:
        self._understood = major >= 3
        self.problem = None
        if not self._understood:
            self.problem = (
                f"The VESC runs firmware {major}.{minor}, which orders its values differently: "
                "update it to 3.0 or newer with VESC Tool."
            )
