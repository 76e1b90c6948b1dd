"""A peer's end of the bus: one encrypted ZeroMQ socket to the broker, and the hub's clock.

A message is one frame: its kind, NUL, a peer's name, NUL, then MessagePack. The name is the addressee on the
way to the broker (empty for all who may hear it), and the authenticated sender on the way from it.

One lost packet can hold up a TCP connection for longer than a car may go without the hub. So a peer on
another machine keeps spare lines too, which take turns to carry copies of the `VITAL` messages. The broker
writes the kind of those as KIND@TIME, by which copies and overtaken ones are dropped.
"""

import logging
import math
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import msgspec
import zmq
from msgspec import Struct

from testbed.bus.clock import ClockMap
from testbed.bus.keys import read_pair
from testbed.bus.messages import MALFORMED, Echo
from testbed.bus.routes import BROKER, VITAL

MAX_MESSAGE = 8_000_000  # bytes; a camera image is about 0.3 MB
ECHO_PERIOD = 0.1
FIRST_ECHO_PERIOD = 0.01  # until the clock is mapped
REDIAL_AFTER = 3.0  # TCP would sit on a broken link for minutes, so a silent one is dialled afresh
BATCH = 200  # messages read in one go, so that a flood cannot starve the caller's timers
SPARE = b"spare"  # how a spare line's routing id begins
SPARE_LINES = 16
SPARE_ECHO_PERIOD = 0.5
COPIES = 3  # of what a peer sends, ten times a second; the broker's faster streams need only one

log = logging.getLogger(__name__)
_encode = msgspec.msgpack.Encoder().encode
_READABLE = int(zmq.POLLIN)


class Access(Struct, frozen=True):
    """What a peer needs to join a lab's bus."""

    host: str
    port: int
    hub_key: str  # public
    key_file: str  # the peer's own secret key


def pack(message: Struct, name: str) -> bytes:
    """A message as it goes on the wire."""
    return b"%b\0%b\0%b" % (type(message).__name__.encode(), name.encode(), _encode(message))


class _Line:
    """One connection to the broker."""

    def __init__(self, access: Access, keys: tuple[bytes, bytes], spare: bool) -> None:
        self._access, self._keys, self._spare = access, keys, spare
        self.next_echo = 0.0
        self._dial()

    def _dial(self) -> None:
        self.socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.set(zmq.CURVE_PUBLICKEY, self._keys[0])
        self.socket.set(zmq.CURVE_SECRETKEY, self._keys[1])
        self.socket.set(zmq.CURVE_SERVERKEY, self._access.hub_key.encode())
        self.socket.set(zmq.IMMEDIATE, 1)  # nothing queues up for a connection that does not exist yet
        self.socket.set(zmq.RECONNECT_IVL, 50)
        self.socket.set(zmq.MAXMSGSIZE, MAX_MESSAGE + 1000)
        if self._spare:
            self.socket.set(zmq.ROUTING_ID, SPARE + secrets.token_bytes(8))
        self.socket.connect(f"tcp://{self._access.host}:{self._access.port}")
        self.last_echo = time.monotonic()

    def send(self, frame: bytes) -> None:
        with suppress(zmq.Again):
            self.socket.send(frame, zmq.NOBLOCK)

    def echo(self, now: float, period: float) -> None:
        if now >= self.next_echo:
            self.send(pack(Echo(now), ""))
            self.next_echo = now + period

    def frames(self) -> Iterator[bytes]:
        with suppress(zmq.Again):
            for _ in range(BATCH):
                yield self.socket.recv(zmq.NOBLOCK)

    def redial_if_silent(self, now: float) -> None:
        if now - self.last_echo > REDIAL_AFTER:
            self.socket.close(linger=0)
            self._dial()


class Bus:
    """Sends and receives typed messages without ever blocking, and keeps `clock` mapped to the hub's."""

    def __init__(self, access: Access, hears: Iterable[type[Struct]] = ()) -> None:
        self.clock = ClockMap()
        kinds: list[type[Struct]] = [Echo, *hears]
        self._decoders = {kind.__name__.encode(): msgspec.msgpack.Decoder(kind) for kind in kinds}
        keys, spares = read_pair(Path(access.key_file)), 0 if access.host.startswith("127.") else SPARE_LINES
        self._main = _Line(access, keys, spare=False)
        self._spares = [_Line(access, keys, spare=True) for _ in range(spares)]
        self._turns = cycle(self._spares)
        self._newest: dict[tuple[bytes, str], float] = {}  # by vital kind and sender

    def send(self, message: Struct, to: str = "") -> None:
        """Send, or drop the message if the link is down or full; what matters is repeated by its sender."""
        frame, vital = pack(message, to), type(message).__name__.encode() in VITAL
        for line in (self._main, *islice(self._turns, COPIES if vital else 0)):
            line.send(frame)

    def receive(self, timeout: float = 0.0, filenos: Sequence[int] = ()) -> Iterator[tuple[str, Any]]:
        """Each waiting message with its sender, after waiting at most `timeout` for one or for `filenos`."""
        now, lines = time.monotonic(), (self._main, *self._spares)
        self._main.echo(now, ECHO_PERIOD if self.clock.ready else FIRST_ECHO_PERIOD)
        for line in self._spares:
            line.echo(now, SPARE_ECHO_PERIOD)
        wait_ms = math.ceil(1000 * max(0.0, min(timeout, self._main.next_echo - now)))
        sources: list[Any] = [*(line.socket for line in lines), *filenos]
        ready = dict(zmq.zmq_poll([(source, _READABLE) for source in sources], wait_ms))
        for line in lines:
            for frame in line.frames() if line.socket in ready else ():
                if (heard := self._unpack(frame, line)) is not None:
                    yield heard
            line.redial_if_silent(now)

    def _unpack(self, frame: bytes, line: _Line) -> tuple[str, Any] | None:
        stamped, name, payload = frame.split(b"\0", 2)
        (kind, _, stamp), sender = stamped.partition(b"@"), name.decode()
        if stamp:
            if float(stamp) <= self._newest.get((kind, sender), -math.inf):
                return None
            self._newest[kind, sender] = float(stamp)
        if kind == b"Refusal" and sender == BROKER:
            log.warning("the broker refused a message: %s", payload.decode())
        elif kind in self._decoders:
            try:
                message = self._decoders[kind].decode(payload)
            except MALFORMED as error:
                log.warning("refused a malformed %s from %s: %s", kind.decode(), sender, error)
                return None
            if not isinstance(message, Echo):
                return sender, message
            line.last_echo = time.monotonic()
            self.clock.add(message.sent, message.hub, line.last_echo)
            if not self.clock.ready:  # the hub may have rebooted, and its stamps begun again
                self._newest.clear()
        return None

    def synchronize(self, timeout: float) -> bool:
        """Wait until the broker has answered enough echoes, discarding other messages meanwhile."""
        deadline = time.monotonic() + timeout
        while not self.clock.ready and time.monotonic() < deadline:
            list(self.receive(FIRST_ECHO_PERIOD))
        return self.clock.ready

    def close(self) -> None:
        """Leave the bus, allowing a moment for the last messages to go."""
        for line in (self._main, *self._spares):
            line.socket.close(linger=200)

    def __enter__(self) -> "Bus":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
