"""A peer's end of the bus: one encrypted ZeroMQ socket to the broker, and the hub's clock.

A message is one frame: its kind, NUL, a peer's name, NUL, then MessagePack. The name is the addressee on the
way to the broker (empty for all who may hear it), and the authenticated sender on the way from it.
"""

import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import zmq
from msgspec import Struct

from testbed.clock import ClockMap
from testbed.keys import read_pair
from testbed.messages import Echo
from testbed.routes import BROKER

MAX_MESSAGE = 8_000_000  # bytes; a camera image is about 0.3 MB
ECHO_PERIOD = 0.1
FIRST_ECHO_PERIOD = 0.01  # until the clock is mapped
REDIAL_AFTER = 3.0  # TCP would sit on a broken link for minutes, so a silent one is dialled afresh
BATCH = 200  # messages read in one go, so that a flood cannot starve the caller's timers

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


class Bus:
    """Sends and receives typed messages without ever blocking, and keeps `clock` mapped to the hub's."""

    def __init__(self, access: Access, hears: Iterable[type[Struct]] = ()) -> None:
        self.clock = ClockMap()
        self._access = access
        self._keys = read_pair(Path(access.key_file))
        kinds: list[type[Struct]] = [Echo, *hears]
        self._decoders = {kind.__name__.encode(): msgspec.msgpack.Decoder(kind) for kind in kinds}
        self._next_echo = 0.0
        self._dial()

    def _dial(self) -> None:
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._socket.set(zmq.CURVE_PUBLICKEY, self._keys[0])
        self._socket.set(zmq.CURVE_SECRETKEY, self._keys[1])
        self._socket.set(zmq.CURVE_SERVERKEY, self._access.hub_key.encode())
        self._socket.set(zmq.IMMEDIATE, 1)  # nothing queues up for a connection that does not exist yet
        self._socket.set(zmq.RECONNECT_IVL, 50)
        self._socket.set(zmq.MAXMSGSIZE, MAX_MESSAGE + 1000)
        self._socket.connect(f"tcp://{self._access.host}:{self._access.port}")
        self._last_echo = time.monotonic()

    def send(self, message: Struct, to: str = "") -> None:
        """Send, or drop the message if the link is down or full; what matters is repeated by its sender."""
        with suppress(zmq.Again):
            self._socket.send(pack(message, to), zmq.NOBLOCK)

    def receive(self, timeout: float = 0.0, filenos: Sequence[int] = ()) -> Iterator[tuple[str, Any]]:
        """Each waiting message with its sender, after waiting at most `timeout` for one or for `filenos`."""
        now = time.monotonic()
        if now >= self._next_echo:
            self.send(Echo(now))
            self._next_echo = now + (ECHO_PERIOD if self.clock.ready else FIRST_ECHO_PERIOD)
        wait_ms = math.ceil(1000 * max(0.0, min(timeout, self._next_echo - now)))
        sources: list[Any] = [self._socket, *filenos]
        zmq.zmq_poll([(source, _READABLE) for source in sources], wait_ms)
        for _ in range(BATCH):
            try:
                frame = self._socket.recv(zmq.NOBLOCK)
            except zmq.Again:
                break
            if (heard := self._unpack(frame)) is not None:
                yield heard
        if time.monotonic() - self._last_echo > REDIAL_AFTER:
            self._socket.close(linger=0)
            self._dial()

    def _unpack(self, frame: bytes) -> tuple[str, Any] | None:
        kind, name, payload = frame.split(b"\0", 2)
        sender = name.decode()
        if kind == b"Refusal" and sender == BROKER:
            log.warning("the broker refused a message: %s", payload.decode())
        elif kind in self._decoders:
            try:
                message = self._decoders[kind].decode(payload)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                log.warning("refused a malformed %s from %s: %s", kind.decode(), sender, error)
                return None
            if not isinstance(message, Echo):
                return sender, message
            self._last_echo = time.monotonic()
            self.clock.add(message.sent, message.hub, self._last_echo)
        return None

    def synchronize(self, timeout: float) -> bool:
        """Wait until the broker has answered enough echoes, discarding other messages meanwhile."""
        deadline = time.monotonic() + timeout
        while not self.clock.ready and time.monotonic() < deadline:
            list(self.receive(FIRST_ECHO_PERIOD))
        return self.clock.ready

    def close(self) -> None:
        """Leave the bus, allowing a moment for the last messages to go."""
        self._socket.close(linger=200)

    def __enter__(self) -> "Bus":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
