"""The hub of the bus: admits the lab's keys, names each sender, routes messages and tells the time.

It is a process of its own so that the bus outlives the SMC, the mocap agent and the runner.
"""

import logging
import time
from contextlib import suppress
from typing import NoReturn

import msgspec
import zmq
from zmq.utils import z85

from testbed.bus.keys import read_pair
from testbed.bus.messages import MALFORMED, Echo
from testbed.bus.peer import MAX_MESSAGE, SPARE, pack
from testbed.bus.routes import BROKER, VITAL, Router
from testbed.errors import LabError
from testbed.lab.process_startup import Configuration, start_process

MAX_MESSAGES_A_SECOND = 2_000  # from one connection; the busiest agent sends about 250
MAX_BYTES_A_SECOND = 20_000_000
FORGET_AFTER = 5.0  # every live peer echoes ten times a second

log = logging.getLogger(__name__)


class _Connection:
    """One socket of a peer, with what it has sent in the current second."""

    def __init__(self, address: bytes, name: str, now: float) -> None:
        self.address, self.name = address, name
        self.spare = address.startswith(SPARE)
        self.second = self.copied = now
        self.messages = self.bytes = 0
        self.refused = False

    def within_limits(self, size: int, now: float) -> bool:
        if now - self.second >= 1:
            self.second, self.messages, self.bytes, self.refused = now, 0, 0, False
        self.messages += 1
        self.bytes += size
        return self.messages <= MAX_MESSAGES_A_SECOND and self.bytes <= MAX_BYTES_A_SECOND


class Broker:
    """Serves one lab's bus."""

    def __init__(self, configuration: Configuration) -> None:
        access = configuration.access
        self._names = {z85.decode(key.encode()): name for name, key in configuration.peer_keys.items()}
        self._router = Router(configuration.peer_groups)
        self._connections: dict[str, dict[bytes, _Connection]] = {name: {} for name in self._names.values()}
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

    def serve(self) -> NoReturn:
        """Route messages until the process is ended."""
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._gate, zmq.POLLIN)
        while True:
            for ready, _ in poller.poll(200):  # a signal that comes just before the wait is seen after it
                if ready is self._gate:
                    self._admit()
                else:
                    self._forward()

    def _admit(self) -> None:
        """Answer ZeroMQ's authentication request (RFC 27), naming the peer after its key."""
        version, request, _, address, _, mechanism, *credentials = self._gate.recv_multipart()
        name = self._names.get(credentials[0]) if mechanism == b"CURVE" else None
        if name is None:
            log.warning("refused a key that is not this lab's, from %s", address.decode())
        verdict = [b"200", b"OK", name.encode()] if name else [b"400", b"unknown key", b""]
        self._gate.send_multipart([version, request, *verdict, b""])

    def _forward(self) -> None:
        address = self._socket.recv()
        frame = self._socket.recv(copy=False)
        while frame.more:
            frame = self._socket.recv(copy=False)
        now = time.monotonic()
        source = self._connection(address, str(frame.get("User-Id")), now)
        if not source.within_limits(len(frame), now):
            return self._refuse(source, f"over {MAX_MESSAGES_A_SECOND} messages or 20 MB in a second")
        try:
            kind, to, payload = frame.bytes.split(b"\0", 2)
            if kind == b"Echo":
                sent = msgspec.msgpack.decode(payload, type=Echo).sent
                return self._send(address, pack(Echo(sent, now), BROKER))
            hearers = self._router.route(source.name, kind.decode(), to.decode())
        except (ValueError, *MALFORMED):
            return self._refuse(source, "a frame that is not a message")
        if hearers is None:
            return self._refuse(source, f"{source.name} may not send {kind[:40].decode(errors='replace')!r}")
        for hearer in hearers:
            self._deliver(hearer, kind, b"\0%b\0%b" % (source.name.encode(), payload), now)
        return None

    def _deliver(self, hearer: str, kind: bytes, rest: bytes, now: float) -> None:
        """Send on each of the peer's main lines and, if it is vital, on the spare one whose turn it is."""
        live = [line for line in self._connections[hearer].values() if now - line.second < FORGET_AFTER]
        lines, spares = [line for line in live if not line.spare], [line for line in live if line.spare]
        if spares and kind in VITAL:
            lines.append(min(spares, key=lambda line: line.copied))
            lines[-1].copied, kind = now, b"%b@%.9f" % (kind, now)
        for line in lines:
            self._send(line.address, kind + rest)

    def _connection(self, address: bytes, name: str, now: float) -> _Connection:
        if address not in self._connections[name]:
            if not address.startswith(SPARE):
                log.info("%s joined", name)
            for peer, known in self._connections.items():
                self._connections[peer] = {
                    key: old
                    for key, old in known.items()
                    if key != address and now - old.second < FORGET_AFTER
                }
            self._connections[name][address] = _Connection(address, name, now)
        return self._connections[name][address]

    def _refuse(self, source: _Connection, reason: str) -> None:
        if not source.refused:  # said once a second, so that a flood is not answered by a flood
            source.refused = True
            log.warning("refused from %s: %s", source.name, reason)
            self._send(source.address, b"Refusal\0%b\0%b" % (BROKER.encode(), reason.encode()))

    def _send(self, address: bytes, frame: bytes) -> None:
        with suppress(zmq.Again):
            self._socket.send(address, _MORE)
            self._socket.send(frame, _NOW)


_NOW = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)

if __name__ == "__main__":
    start_process(lambda configuration: Broker(configuration).serve())
