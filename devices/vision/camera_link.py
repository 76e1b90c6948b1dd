"""What a camera's process tells its agent, and how that is framed on the pipe between them."""

import struct

import msgspec
from msgspec import Struct

from devices.readings import Sightings
from testbed.recording.snapshot import Snapshot

WARMING_UP = "the camera and its detector are warming up."
IMAGES_FOR = 2.0  # each byte from the agent asks for this many seconds of snapshots
_LENGTH = struct.Struct("<I")


class Report(Struct, frozen=True):
    """Times are on `time.monotonic`, which both processes share."""

    problem: str | None
    sightings: list[Sightings] = []
    snapshot: Snapshot | None = None


def pack(report: Report) -> bytes:
    """A report, with its length in front."""
    body = msgspec.msgpack.encode(report)
    return _LENGTH.pack(len(body)) + body


def unpack(received: bytearray) -> list[Report]:
    """Take the reports that have arrived whole."""
    reports = []
    while len(received) >= _LENGTH.size:
        end = _LENGTH.size + _LENGTH.unpack_from(received)[0]
        if len(received) < end:
            break
        reports.append(msgspec.msgpack.decode(received[_LENGTH.size : end], type=Report))
        del received[:end]
    return reports
