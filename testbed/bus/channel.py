"""The datagrams between one peer and the broker, as either end sees them.

A datagram holds several whole frames, or one piece of a frame that is too long for it. It also says whether
its sender hears the other end's, so that each end knows when they pass in both directions.
"""

import math
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from testbed.bus.sealing import OVERHEAD, Seal
from testbed.bus.wire import Keys

SIZE = 1252  # with IP's and UDP's headers, 1280 bytes: what even a tunnel carries whole
LOOPBACK_SIZE = 9000  # macOS sends no more
MAX_PIECES = 12  # a longer frame would seldom arrive whole, and goes over TCP
LAPSE = 0.5  # how long TCP must outlast the datagrams before they count as blocked
COPY_PERIOD = 0.055  # so that a target's copies share the datagrams of its next step
BUFFER = 1 << 21  # bytes to ask for; Linux grants what `net.core.rmem_max` allows

_WRAPPING, _PER_FRAME = 20, 3  # at most, in MessagePack
_LONG_FRAMES_KEPT = 8

Address = tuple[str, int]
_Piece = Annotated[int, Meta(ge=0, lt=MAX_PIECES)]


class _Content(Struct, array_like=True):
    hears: bool
    frames: list[bytes]
    piece: tuple[int, _Piece, _Piece] | None = None  # the frame's hash, this piece's number, the last one's


_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(_Content).decode


def open_socket(host: str, port: int) -> socket.socket:
    """A UDP socket that never blocks."""
    opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        opened.bind((host, port))
    except OSError:
        opened.close()
        raise
    opened.setblocking(False)
    with suppress(OSError):
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER)
    return opened


def is_loopback(host: str) -> bool:
    """Whether this IPv4 address never leaves the machine."""
    return host.startswith("127.")


class Channel:
    """A peer gives the broker's `address`. The broker's end answers where the newest datagram came from."""

    def __init__(self, sock: socket.socket, keys: Keys, address: Address | None = None) -> None:
        self.keys = keys
        self.due = math.inf  # when `flush` must next be called
        self.confirmed = -math.inf  # when datagrams were last known to pass both ways
        self._socket, self._roams = sock, address is None
        self._seal = Seal(keys, at_broker=address is None)
        self._heard = -math.inf
        self._frames: list[bytes] = []
        self._size = 0
        self._copies: dict[bytes, int] = {}  # how many more datagrams each frame is to be in
        self._pieces: dict[tuple[int, int], list[bytes | None]] = {}
        self.aim(address or ("", 0))

    def aim(self, address: Address) -> None:
        """Send there from now on."""
        self.address, self.is_far = address, not is_loopback(address[0])
        self._room = (SIZE if self.is_far else LOOPBACK_SIZE) - OVERHEAD - _WRAPPING

    def works(self, heard_by_tcp: float) -> bool:
        """Whether to use it. An outage silences TCP as well, and then datagrams are the first to be back."""
        return self.confirmed > heard_by_tcp - LAPSE

    def post(self, frame: bytes, now: float, patience: float = 0.0, copies: int = 1) -> bool:
        """Have the frame leave within `patience`. False if it is too long to go this way."""
        size = len(frame) + _PER_FRAME
        if size > self._room:
            return self._send_pieces(frame, now)
        while self._size + size > self._room:
            self.flush(now)
        self._frames.append(frame)
        self._size += size
        if now + patience < self.due:
            self.due = now + patience
        if copies > 1:
            self._copies[frame] = copies - 1
        return True

    def flush(self, now: float) -> None:
        """Send all that has been posted."""
        if self._frames:
            self._send(_Content(now - self._heard < LAPSE, self._frames))
            self._frames, self._size, self.due = [], 0, math.inf
        if self._copies:
            copies, self._copies = self._copies, {}
            for frame, left in copies.items():
                self.post(frame, now, COPY_PERIOD, left)

    def _send_pieces(self, frame: bytes, now: float) -> bool:
        step = self._room - _PER_FRAME
        starts = range(0, len(frame), step)
        if len(starts) > MAX_PIECES:
            return False
        hears = now - self._heard < LAPSE
        for number, start in enumerate(starts):
            self._send(_Content(hears, [frame[start : start + step]], (hash(frame), number, len(starts) - 1)))
        return True

    def _send(self, content: _Content) -> None:
        try:  # noqa: SIM105, as `suppress` would cost as much as the sealing
            self._socket.sendto(self._seal.close(_encode(content)), self.address)
        except OSError:  # no route, no room or a firewall: lost, as on the air
            pass

    def open(self, datagram: bytes, source: Address, now: float) -> Sequence[bytes] | None:
        """The frames that this datagram brings, or None if it is forged, damaged or a replay."""
        newest = self._seal.window.newest
        if (opened := self._seal.open(datagram)) is None:
            return None
        try:
            content = _decode(opened)
        except msgspec.DecodeError:
            return None
        self._heard = now
        if content.hears:
            self.confirmed = now
        if self._roams and source != self.address and self._seal.window.newest > newest:
            self.aim(source)
        return (
            content.frames if content.piece is None else self._join(b"".join(content.frames), *content.piece)
        )

    def _join(self, piece: bytes, name: int, number: int, last: int) -> Sequence[bytes]:
        """A frame's repeats fill each other's gaps. Once it is whole, a repeat's last piece is enough."""
        if number > last:
            return ()
        pieces = self._pieces.setdefault((name, last), [None] * (last + 1))
        if len(self._pieces) > _LONG_FRAMES_KEPT:
            del self._pieces[next(iter(self._pieces))]
        is_new, pieces[number] = pieces[number] is None, piece
        return [b"".join(filter(None, pieces))] if None not in pieces and (is_new or number == last) else ()
