"""The drive board of the KAIST Mobility Challenge cars.

Its replies have no checksum, and their header byte also turns up inside their floats, so searching the
stream for a header can stay out of step for ever. Instead one request is outstanding at a time, and
anything but the exact reply to it is thrown away.
"""

import math
import struct

from devices.uart.codec import DriveCodec, Telemetry
from testbed.schema.inventory import Device

DRIVE, SPEED, REGISTERS = b"\xa5", b"\xb3", b"\xaf"
ASK_VOLTAGE = REGISTERS + b"\x00\x00\x01\x07"  # motor 0, read, one register, the battery's
VOLTAGE = REGISTERS + b"\x00\x01\x01\x07"
FASTEST, HIGHEST_VOLTAGE = 30.0, 100.0  # a reply beyond these was damaged


class Kmc(DriveCodec):
    """Takes a speed and a curvature."""

    baud = 921600
    rtscts = True

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._awaited: bytes | None = None  # how the reply to the outstanding request begins
        self._reply = b""

    def drive(self, speed: float, steering: float) -> bytes:
        return DRIVE + struct.pack("<ff", speed, math.tan(steering) / self.device.wheelbase)

    def request(self, voltage: bool) -> bytes:
        self._awaited, self._reply = VOLTAGE if voltage else SPEED, b""
        return ASK_VOLTAGE if voltage else SPEED

    def decode(self, data: bytes) -> list[Telemetry]:
        header = self._awaited
        if header is None:
            return []
        self._reply += data
        if len(self._reply) < len(header) + 4:
            return []
        reply, self._reply, self._awaited = self._reply, b"", None
        if len(reply) != len(header) + 4 or not reply.startswith(header):
            return []
        (value,) = struct.unpack("<f", reply[-4:])
        if header == SPEED:
            return [Telemetry(value)] if abs(value) <= FASTEST else []
        return [Telemetry(voltage=value)] if 0 <= value <= HIGHEST_VOLTAGE else []
