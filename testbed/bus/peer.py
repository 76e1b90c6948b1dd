"""A peer's end of the bus: a connection and datagrams to the broker, and the hub's clock.

`testbed.bus.ways` says what goes which way. Until datagrams are known to pass, everything goes over TCP.
"""

import logging
import math
import secrets
import select
import socket
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from testbed.bus.channel import LAPSE, LOOPBACK_SIZE, Channel, is_loopback, open_socket
from testbed.bus.clock import ClockMap
from testbed.bus.keys import Access as Access
from testbed.bus.keys import read_pair
from testbed.bus.line import Line
from testbed.bus.messages import MALFORMED, Echo, Offers
from testbed.bus.routes import BROKER
from testbed.bus.ways import AT_ONCE, COPIES, DATAGRAMS, STOPS, Twins, tells_of_a_stop
from testbed.bus.wire import MAX_MESSAGE as MAX_MESSAGE
from testbed.bus.wire import Hello, Keys, Welcome
from testbed.bus.wire import pack as pack

ECHO_PERIOD = 0.1
ECHO_SLACK = 0.03  # it goes this much sooner or later, to share a datagram
FIRST_ECHO_PERIOD = 0.01  # until the clock is mapped
HELLO_PERIOD = 1.0  # over TCP, while datagrams pass
BLOCKED_AFTER = 1.5  # of answers over TCP, with none by datagram
BATCH = 200  # read in one go, so that a flood cannot starve the caller's timers

log = logging.getLogger(__name__)


class Bus:
    """Sends and receives typed messages without ever blocking, and keeps `clock` mapped to the hub's.

    A datagram may be lost or overtaken; what matters is repeated by its sender.
    """

    def __init__(self, access: Access, hears: Iterable[type[Struct]] = ()) -> None:
        self.clock = ClockMap()
        self._decoders = {kind.__name__.encode(): msgspec.msgpack.Decoder(kind).decode for kind in hears}
        self._decoders[b"Echo"] = msgspec.msgpack.Decoder(Welcome).decode
        keys, self._port = read_pair(Path(access.key_file)), access.port
        self._line = Line(access.host, access.port, access.hub_key, keys, time.monotonic())
        self._socket: socket.socket | None = None
        self._channel: Channel | None = None
        self._ticket, self._twins = secrets.token_bytes(8), Twins()
        self._echoed = self._greeted = -math.inf
        self._tcp_alone_since = math.inf
        self._inbox: deque[tuple[str, Any]] = deque()
        self._poll, self._polled = select.poll(), list[int | None]()

    @property
    def blocked(self) -> bool:
        """Whether the broker offers datagrams and none get through, so that all goes over TCP."""
        return self._line.heard - self._tcp_alone_since > BLOCKED_AFTER

    def send(self, message: Struct, to: str = "") -> None:
        """Send at once, or drop the message if the link is down or full."""
        self.post(message, to)
        if self._channel is not None:
            self._channel.flush(time.monotonic())

    def post(self, message: Struct, to: str = "") -> None:
        """Like `send`, but a datagram waits for the next `receive`, so that several messages can share it."""
        frame, kind, channel = pack(message, to), type(message).__name__.encode(), self._channel
        stops = kind in STOPS or tells_of_a_stop(message)
        if (stops or kind in DATAGRAMS) and channel is not None and channel.works(self._line.heard):
            copies = COPIES[kind] if kind in COPIES and channel.is_far else 1
            patience = AT_ONCE if stops else DATAGRAMS[kind]
            if channel.post(frame, time.monotonic(), patience.at_sender, copies) and not stops:
                return
        self._line.send(frame)

    def receive(self, timeout: float = 0.0, filenos: Sequence[int] = ()) -> Iterator[tuple[str, Any]]:
        """Each waiting message with its sender, after waiting at most `timeout` for one or for `filenos`."""
        now, line, inbox = time.monotonic(), self._line, self._inbox
        timeout = min(timeout, self._send_what_is_due(now) - now)
        ready = self._wait(0.0 if inbox or (line.stirred and line.has_frame()) else timeout, filenos)
        datagrams = self._socket is not None and self._socket.fileno() in ready
        frames = line.stirred or line.fileno in ready
        for _ in range(BATCH):
            while inbox:
                yield inbox.popleft()
            datagrams = datagrams and self._read_datagram()
            if frames := frames and line.has_frame():
                self._unpack(line.take(time.monotonic()), datagram=False)
            elif not datagrams:
                break
        while inbox:
            yield inbox.popleft()
        line.tend(now)

    def _send_what_is_due(self, now: float) -> float:
        """Send the echoes and the posted datagram if it is time, and say when it next will be."""
        channel, hurried = self._channel, not self.clock.ready
        period, slack = (FIRST_ECHO_PERIOD, 0.0) if hurried else (ECHO_PERIOD, ECHO_SLACK)
        between = HELLO_PERIOD if channel and not hurried and now - channel.confirmed < LAPSE / 2 else period
        if now >= self._greeted + between:
            self._greeted = now
            self._line.ask(pack(Hello(now, self._ticket), "", "Echo"), now)
        if channel is None:
            return self._greeted + between
        if self.blocked:
            period = LAPSE / 2
        if now >= self._echoed + period + (-slack if channel.due <= now else slack):
            self._echoed = now
            channel.post(pack(Echo(now), ""), now)
        if channel.due <= now:
            channel.flush(now)
        return min(self._greeted + between, self._echoed + period + slack, channel.due)

    def _wait(self, timeout: float, filenos: Sequence[int]) -> dict[int, int]:
        sources = [self._line.fileno, self._socket.fileno() if self._socket else None, *filenos]
        if sources != self._polled:
            self._poll, self._polled = select.poll(), sources
            for source in sources:
                if source is not None:
                    self._poll.register(source, select.POLLIN)
        return dict(self._poll.poll(1000 * timeout if timeout > 0 else 0))

    def _read_datagram(self) -> bool:
        if self._socket is None or self._channel is None:
            return False
        try:
            datagram, source = self._socket.recvfrom(LOOPBACK_SIZE)
        except OSError:
            return False
        channel, now = self._channel, time.monotonic()
        before = channel.confirmed
        for frame in channel.open(datagram, source, now) or ():
            self._unpack(frame, datagram=True)
        if channel.confirmed > before:
            self._tcp_alone_since = math.inf
            if now - before > LAPSE:
                self._echoed = -math.inf  # the broker has yet to learn that its datagrams arrive
                self._line.hurry()
        return True

    def _unpack(self, frame: bytes, datagram: bool) -> None:
        (kind, name, payload), inbox = frame.split(b"\0", 2), self._inbox
        kind, sender = kind.partition(b"@")[0], name.decode()  # release 1's broker may add a time there
        if kind == b"Refusal" and sender == BROKER:
            log.warning("the broker refused a message: %s", payload.decode())
        elif kind in self._decoders:
            if kind in STOPS and self._twins.is_second(frame, datagram, time.monotonic()):
                return
            try:
                message = self._decoders[kind](payload)
            except MALFORMED as error:
                log.warning("refused a malformed %s from %s: %s", kind.decode(), sender, error)
                return
            if kind == b"MessageC" and b"Offers" in self._decoders:
                if not (inbox and inbox[-1][0] == sender and type(inbox[-1][1]) is Offers):
                    inbox.append((sender, Offers([])))
                inbox[-1][1].offers.append(message)
            elif type(message) is not Welcome:
                inbox.append((sender, message))
            else:
                self.clock.add(message.sent, message.hub, time.monotonic())
                if not datagram:
                    self._take_keys(message.keys)

    def _take_keys(self, keys: Keys | None) -> None:
        """They are new only if the broker has restarted or forgotten us. Release 1's has none."""
        assert self._line.address is not None
        address = self._line.address, self._port
        if keys is None:
            self._drop_channel()
        elif self._channel is not None and keys == self._channel.keys:
            self._channel.aim(address)
            if not self._channel.works(self._line.heard):
                self._tcp_alone_since = min(self._tcp_alone_since, self._line.heard)
        else:
            self._drop_channel()
            self._socket = open_socket(address[0] if is_loopback(address[0]) else "", 0)
            self._channel, self._echoed = Channel(self._socket, keys, address), -math.inf

    def _drop_channel(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._channel, self._tcp_alone_since = None, None, math.inf

    def synchronize(self, timeout: float) -> bool:
        """Wait until the broker has answered enough echoes, discarding other messages meanwhile."""
        deadline = time.monotonic() + timeout
        while not self.clock.ready and time.monotonic() < deadline:
            list(self.receive(FIRST_ECHO_PERIOD))
        return self.clock.ready

    def close(self) -> None:
        """Leave the bus, allowing a moment for the last messages to go."""
        if self._channel is not None:
            self._channel.flush(time.monotonic())
        self._drop_channel()
        self._line.close(linger_ms=200)

    def __enter__(self) -> "Bus":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
