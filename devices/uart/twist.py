"""A protocol of our own in lines of text, for a microcontroller that drives a car or a differential robot.

It has met no hardware. `V speed turn_rate` commands, in m/s and rad/s, and `?` asks for `S speed volts`.
"""

import math

from devices.uart.codec import DriveCodec, Telemetry

LONGEST_LINE = 64


class Twist(DriveCodec):
    """Takes a speed and a turn rate."""

    differential = True
    _rest = b""

    def drive(self, speed: float, steering: float) -> bytes:
        return b"V %.4f %.4f\n" % (speed, self.device.turn_rate(speed, steering))

    def stop(self) -> bytes:
        return b"!\nV 0 0\n"  # spoils a line that was left half-written

    def request(self, voltage: bool) -> bytes:
        return b"?\n"

    def decode(self, data: bytes) -> list[Telemetry]:
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest if len(rest) <= LONGEST_LINE else b"!"
        return [Telemetry(*pair) for line in lines if (pair := numbers(b"S", line))]


def numbers(word: bytes, line: bytes) -> tuple[float, float] | None:
    """The two numbers of a sound line that begins with this word."""
    try:
        first, a, b = line.split()
        pair = float(a), float(b)
    except ValueError:
        return None
    return pair if first == word and len(line) <= LONGEST_LINE and math.isfinite(sum(pair)) else None
