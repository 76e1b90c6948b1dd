"""Decodes NatNet datagrams, as far as rigid bodies and time need. Positions are in Motive's own axes."""

import math
import socket
import struct
from enum import IntEnum
from functools import cache

from msgspec import Struct

from testbed.geometry import Quaternion, Vector

Version = tuple[int, int]
OLDEST, NEWEST = (2, 5), (4, 3)
RECORDING, DEFINITIONS_CHANGED, EDIT_MODE = 1, 2, 4  # a frame's flags
HEADER = struct.Struct("<HH")
_INT, _BODY, _QUALITY = struct.Struct("<i"), struct.Struct("<i7f"), struct.Struct("<fH")


class Message(IntEnum):
    """What a datagram is."""

    CONNECT = 0
    SERVER_INFO = 1
    REQUEST = 2
    RESPONSE = 3
    ASK_DEFINITIONS = 4
    DEFINITIONS = 5
    FRAME = 7
    DISCONNECT = 9
    KEEP_ALIVE = 10
    ECHO = 12
    ECHO_REPLY = 13
    UNRECOGNIZED = 100


class Malformed(ValueError):
    """The bytes are not what their header and the NatNet version say."""


class ServerInfo(Struct, frozen=True):
    """Motive's answer to a connection. The last four are None before NatNet 3.0."""

    name: str
    application: Version
    version: Version
    ticks_per_second: int | None = None
    data_port: int | None = None
    multicast: bool | None = None
    group: str | None = None


class RawBody(Struct, frozen=True):
    """A rigid body as it was sent."""

    id: int
    position: Vector
    quaternion: Quaternion
    tracked: bool


class RawFrame(Struct, frozen=True):
    """A frame as it was sent."""

    number: int
    bodies: list[RawBody]
    seconds: float | None = None  # since Motive started; from NatNet 2.6
    ticks: tuple[int, int, int] | None = None  # at mid-exposure, on reaching Motive, on leaving; from 3.0
    flags: int = 0


def datagram(message: Message, payload: bytes = b"") -> bytes:
    """A payload behind its header."""
    return HEADER.pack(message, len(payload)) + payload


def split(data: bytes) -> tuple[int, bytes]:
    """A datagram's message id and payload."""
    message, size = _Reader(data).take(HEADER)
    if size > len(data) - 4:
        raise Malformed("the datagram is cut short")
    return message, data[4 : 4 + size]


class _Reader:
    """A cursor that checks every count against the bytes left, so that no count can cost time or memory."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def skip(self, size: int) -> None:
        self.at += size
        if self.at > len(self.data):
            raise Malformed("it ends too soon")

    def take(self, layout: struct.Struct) -> tuple:  # type: ignore[type-arg]
        self.skip(layout.size)
        return layout.unpack_from(self.data, self.at - layout.size)

    def integer(self) -> int:
        return int(self.take(_INT)[0])

    def count(self) -> int:
        count = self.integer()
        if not 0 <= count <= len(self.data) - self.at:
            raise Malformed("a count is larger than the datagram")
        return count

    def text(self) -> str:
        start, end = self.at, self.data.find(0, self.at)
        if end < 0:
            raise Malformed("a name has no end")
        self.at = end + 1
        return self.data[start:end].decode(errors="replace")

    def skip_texts(self, count: int) -> None:
        for _ in range(count):
            self.text()


def read_server_info(payload: bytes) -> ServerInfo:
    """Decode message 1."""
    reader = _Reader(payload)
    name, *numbers = reader.take(struct.Struct("<256s2B2x2B2x"))
    name = name.partition(b"\0")[0].decode(errors="replace")
    application, version = (numbers[0], numbers[1]), (numbers[2], numbers[3])
    if version < (3, 0) or reader.at == len(payload):
        return ServerInfo(name, application, version)
    rate, port, multicast, group = reader.take(struct.Struct("<QH?4s"))
    return ServerInfo(name, application, version, rate or None, port, multicast, socket.inet_ntoa(group))


@cache
def frame_tail(version: Version) -> struct.Struct:
    """How a frame ends: latency and timecode (left out), seconds, ticks, PTP time (left out), flags, zero."""
    if version >= (3, 0):
        return struct.Struct("<8xd3Q8xHi" if version >= (4, 1) else "<8xd3QHi")
    if version >= (2, 6):
        return struct.Struct("<12xdHi" if version >= (2, 7) else "<12xfHi")
    return struct.Struct("<12xi")


def read_frame(payload: bytes, version: Version) -> RawFrame:
    """Decode message 7.

    The bodies are near the front and the times are at the back, so the sections between them, which are
    most of the bytes and where the versions differ most, are never walked.
    """
    tail = frame_tail(version)
    reader = _Reader(payload[: -tail.size])
    number = reader.integer()
    _skip_markers(reader, version)
    count = reader.count()
    if version >= (4, 1):
        reader.count()
    bodies = [_read_body(reader, version) for _ in range(count)]
    *values, end = tail.unpack_from(payload, len(payload) - tail.size)
    as_expected = end == 0 and (not values or 0 <= values[0] < 1e10)
    if not as_expected and version <= NEWEST:
        raise Malformed("it does not end as a frame does")
    if not (values and as_expected):  # a newer version with another ending still has its bodies
        return RawFrame(number, bodies)
    ticks = (values[1], values[2], values[3]) if version >= (3, 0) else None
    return RawFrame(number, bodies, values[0], ticks, values[-1])


def _skip_markers(reader: _Reader, version: Version) -> None:
    if version >= (4, 1):
        for _ in ("marker sets", "unlabelled markers"):
            reader.count()
            reader.skip(reader.count())
        return
    for _ in range(reader.count()):
        reader.text()
        reader.skip(12 * reader.count())
    reader.skip(12 * reader.count())


def _read_body(reader: _Reader, version: Version) -> RawBody:
    body_id, x, y, z, qx, qy, qz, qw = reader.take(_BODY)
    if version < (3, 0):
        reader.skip(20 * reader.count())
    # Before 2.6 there is no flag, but a lost body's marker error is exactly zero.
    tracked = reader.take(_QUALITY)[1] & 1 if version >= (2, 6) else reader.integer()
    if not (abs(math.hypot(qx, qy, qz, qw) - 1) < 0.01 and math.hypot(x, y, z) < 1e4):
        return RawBody(body_id, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0), False)
    return RawBody(body_id, (x, y, z), (qx, qy, qz, qw), bool(tracked))


def read_definitions(payload: bytes, version: Version) -> dict[int, str]:
    """Decode message 5 to the rigid bodies' names by id. A skeleton's bones are not among them."""
    reader = _Reader(payload)
    names = {}
    for _ in range(reader.count()):
        kind = reader.integer()
        if version >= (4, 1):
            size = reader.count()
            end = reader.at + size
            if kind == 1:
                name = reader.text()
                names[reader.integer()] = name
            reader.at = end
        elif kind == 1:
            body_id, name = _read_body_definition(reader, version)
            names[body_id] = name
        elif not _skip_definition(reader, kind, version):
            break
    return names


def _read_body_definition(reader: _Reader, version: Version) -> tuple[int, str]:
    name, body_id = reader.text(), reader.integer()
    reader.skip(16)  # parent and offset
    if version >= (3, 0):
        markers = reader.count()
        reader.skip(16 * markers)
        reader.skip_texts(markers if version >= (4, 0) else 0)
    return body_id, name


def _skip_definition(reader: _Reader, kind: int, version: Version) -> bool:
    """Walk past a definition that carries no size, if its kind is known."""
    if kind == 0:  # marker set
        reader.text()
        reader.skip_texts(reader.count())
    elif kind == 2:  # skeleton
        reader.text()
        reader.skip(4)
        for _ in range(reader.count()):
            _read_body_definition(reader, version)
    elif kind == 5:  # camera
        reader.text()
        reader.skip(28)
    else:  # force plates and devices, which Motive lists after the bodies
        return False
    return True
