"""The built-in IMUs."""

import math
import struct

from devices.uart.codec import FixedPackets, ImuCodec


class Bno08xRvc(ImuCodec):
    """A BNO08x in UART-RVC mode: 100 packets a second, with angles in hundredths of a degree."""

    def __init__(self) -> None:
        self._packets = FixedPackets(b"\xaa\xaa", 19, lambda packet: sum(packet[2:18]) % 256 == packet[18])

    def decode(self, data: bytes) -> list[float]:
        packets = self._packets.feed(data)
        return [math.radians(struct.unpack_from("<h", packet, 3)[0] / 100) for packet in packets]


class WitMotion(ImuCodec):
    """WitMotion's standard protocol. Only the angle packet is used; the others are checked and skipped."""

    baud = 9600
    ANGLES = 0x53

    def __init__(self) -> None:
        self._packets = FixedPackets(
            b"\x55", 11, lambda packet: packet[1] >> 4 == 5 and sum(packet[:10]) % 256 == packet[10]
        )

    def decode(self, data: bytes) -> list[float]:
        angles = [packet for packet in self._packets.feed(data) if packet[1] == self.ANGLES]
        return [struct.unpack_from("<h", packet, 6)[0] * math.pi / 32768 for packet in angles]
