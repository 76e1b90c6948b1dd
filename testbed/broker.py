"""The hub of the bus: admits the lab's keys, names each sender, routes messages and tells the time.

It is a process of its own so that the bus outlives the SMC, the mocap agent and the runner.
"""

import gc
import logging
import math
import select
import socket
import time
from contextlib import suppress
from typing import NoReturn

import msgspec
import zmq
from zmq.utils import z85

from testbed.bus.channel import LOOPBACK_SIZE, Address, Channel, open_socket
from testbed.bus.keys import read_pair
from testbed.bus.knock import ANSWER, KNOCK
from testbed.bus.line import is_readable
from testbed.bus.members import MAX_MESSAGES_A_SECOND as MAX_MESSAGES_A_SECOND
from testbed.bus.members import QUIET_AFTER, Member, Members
from testbed.bus.messages import MALFORMED, Roster
from testbed.bus.routes import BROKER, Router
from testbed.bus.sealing import SESSION_BYTES, Seal, fresh_keys
from testbed.bus.ways import DATAGRAMS, STOPS
from testbed.bus.wire import MAX_MESSAGE, Hello, Welcome, pack
from testbed.errors import LabError
from testbed.lab.process_startup import Configuration, start_process

BATCH = 32  # read from one socket before the other has its turn, and what has gathered is sent
LONGEST_WAIT = 0.2  # a signal that comes just before the wait is seen after it
COMPLAINT_PERIOD = 10.0

log = logging.getLogger(__name__)
_read_hello = msgspec.msgpack.Decoder(Hello).decode
_NOW = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)


class Broker:
    """Serves one lab's bus, on one port number for TCP and UDP."""

    def __init__(self, configuration: Configuration) -> None:
        access = configuration.access
        self._names = {z85.decode(key.encode()): name for name, key in configuration.peer_keys.items()}
        self._router = Router(configuration.peer_groups)
        Seal(fresh_keys(), at_broker=True)  # so that the library is loaded before anyone waits for us
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._gate: zmq.Socket[bytes] = context.socket(zmq.REP)
        self._gate.bind("inproc://zeromq.zap.01")
        self._socket: zmq.Socket[bytes] = context.socket(zmq.ROUTER)
        self._socket.curve_secretkey = read_pair(configuration.folder / access.key_file)[1]
        self._socket.curve_server = True
        self._socket.maxmsgsize = MAX_MESSAGE
        self._socket.tcp_keepalive = 1
        try:
            self._socket.bind(f"tcp://{configuration.listen}:{access.port}")
        except zmq.ZMQError as error:
            raise LabError(
                f"the bus cannot listen on port {access.port}: {error.strerror}. "
                "Stop the lab that uses it (`fab stop`), or change `hub.port`."
            ) from None
        self._datagrams = _listen(configuration.listen, access.port)
        self._members = Members(self._datagrams)
        self._posted: dict[Channel, None] = {}  # those with a datagram to send, in order
        self._stirred = (
            True  # whether a frame may be waiting although the socket's descriptor does not say so
        )
        self._complained = -math.inf

    def serve(self) -> NoReturn:
        """Route messages until the process is ended."""
        gc.freeze()
        poll = select.poll()
        udp, tcp, gate = (source.fileno() for source in (self._datagrams, self._socket, self._gate))
        for source in (udp, tcp, gate):
            poll.register(source, select.POLLIN)
        ready = {gate: 0}
        while True:
            if udp in ready:
                self._read_datagrams()
                self._flush()
            while gate in ready and is_readable(self._gate):
                self._admit()
            if self._stirred or tcp in ready:
                self._read_frames()
            wait = self._flush()
            ready = dict(poll.poll(0 if self._stirred else 1000 * wait))

    def _admit(self) -> None:
        """Answer ZeroMQ's authentication request (RFC 27), naming the peer after its key."""
        version, request, _, address, _, mechanism, *credentials = self._gate.recv_multipart()
        name = self._names.get(credentials[0]) if mechanism == b"CURVE" else None
        if name is None:
            log.warning("refused a key that is not this lab's, from %s", address.decode())
        verdict = [b"200", b"OK", name.encode()] if name else [b"400", b"unknown key", b""]
        self._gate.send_multipart([version, request, *verdict, b""])

    def _read_frames(self) -> None:
        for _ in range(BATCH):
            self._stirred = is_readable(self._socket)
            if not self._stirred:
                return
            address = self._socket.recv()
            frame = self._socket.recv(copy=False)
            while frame.more:
                frame = self._socket.recv(copy=False)
            now = time.monotonic()
            self._forward(self._members.at(address, str(frame.get("User-Id")), now), frame.bytes, False, now)

    def _read_datagrams(self) -> None:
        for turn in range(BATCH):
            if turn == 1:  # mostly there is no second, and a request need not wait to learn that
                self._flush()
            try:
                datagram, address = self._datagrams.recvfrom(LOOPBACK_SIZE)
            except OSError:
                return
            source, now = self._members.sessions.get(datagram[:SESSION_BYTES]), time.monotonic()
            frames = source.channel.open(datagram, address, now) if source and source.channel else None
            if source is None or frames is None:
                self._turn_away(datagram, address, now)
                continue
            source.heard = now
            for frame in frames:
                self._forward(source, frame, True, now)

    def _turn_away(self, datagram: bytes, address: Address, now: float) -> None:
        if datagram == KNOCK:
            with suppress(OSError):
                self._datagrams.sendto(ANSWER, address)
        elif now - self._complained > COMPLAINT_PERIOD:
            self._complained = now
            log.warning("dropped a datagram from %s: a repeat, or not under a current key", address[0])

    def _forward(self, source: Member, frame: bytes, datagram: bool, now: float) -> None:
        if not source.within_limits(len(frame), now):
            return self._refuse(source, f"over {MAX_MESSAGES_A_SECOND} messages or 20 MB in a second")
        try:
            kind, to, payload = frame.split(b"\0", 2)
            if kind == b"Echo":
                return self._echo(source, _read_hello(payload), datagram, now)
            hearers = self._router.route(source.name, kind.decode(), to.decode())
        except (ValueError, *MALFORMED):
            return self._refuse(source, "a frame that is not a message")
        if hearers is None:
            return self._refuse(source, f"{source.name} may not send {kind[:40].decode(errors='replace')!r}")
        if kind in STOPS and source.twins.is_second(frame, datagram, now):
            return None
        frame = b"%b\0%b\0%b" % (kind, source.label, payload)
        patience = DATAGRAMS[kind].at_broker if datagram and kind in DATAGRAMS else 0.0
        stops = kind in STOPS or (not datagram and kind == b"Heartbeat")  # as one that says hold comes
        for name in hearers:
            for hearer in self._members.named.get(name, ()):
                if now - hearer.heard < QUIET_AFTER:
                    self._deliver(hearer, kind, frame, now, patience, stops)
        if kind == b"Estop":
            cars = [name for name in hearers if name != source.name]
            self._send(source.address, pack(Roster(cars), BROKER))
        return None

    def _echo(self, source: Member, hello: Hello, datagram: bool, now: float) -> None:
        """Answer the way that it came. Keys go over TCP alone."""
        if datagram and source.channel is not None:
            source.channel.post(pack(Welcome(hello.sent, now), BROKER, "Echo"), now)
            self._posted[source.channel] = None
            return
        channel = self._members.greet(source, hello, now).channel if hello.ticket else None
        keys = channel.keys if channel else None
        self._send(source.address, pack(Welcome(hello.sent, now, keys), BROKER, "Echo"))

    def _deliver(
        self, hearer: Member, kind: bytes, frame: bytes, now: float, patience: float, stops: bool
    ) -> None:
        channel = hearer.channel
        if (stops or kind in DATAGRAMS) and channel is not None and channel.works(hearer.heard_by_tcp):
            self._posted[channel] = None
            if channel.post(frame, now, patience) and not stops:
                return
        self._send(hearer.address, frame)

    def _flush(self) -> float:
        """Send the datagrams that are due, and say how long the others can wait."""
        now, wait = time.monotonic(), LONGEST_WAIT
        for channel in list(reversed(self._posted)):  # what a datagram was sent for is the last thing in it
            if now < channel.due < math.inf:
                wait = min(wait, channel.due - now)
            else:
                channel.flush(now)
                del self._posted[channel]
        return wait

    def _refuse(self, source: Member, reason: str) -> None:
        if not source.refused:  # said once a second, so that a flood is not answered by a flood
            source.refused = True
            log.warning("refused from %s: %s", source.name, reason)
            self._send(source.address, b"Refusal\0%b\0%b" % (BROKER.encode(), reason.encode()))

    def _send(self, address: bytes, frame: bytes) -> None:
        self._stirred = True
        with suppress(zmq.Again):
            self._socket.send(address, _MORE)
            self._socket.send(frame, _NOW)


def _listen(host: str, port: int) -> socket.socket:
    """If another program has the UDP port, the lab goes on as it does behind a firewall."""
    try:
        return open_socket(host, port)
    except OSError as error:
        log.warning(
            "UDP port %d is taken (%s), so all goes over TCP. Change `hub.port`.", port, error.strerror
        )
        return open_socket("127.0.0.1", 0)


if __name__ == "__main__":
    start_process(lambda configuration: Broker(configuration).serve())
