"""A peer's one connection to the broker: ZeroMQ with CURVE over TCP, for what must arrive."""

import math
from contextlib import suppress

import zmq

from testbed.bus.names import look_up
from testbed.bus.wire import MAX_MESSAGE

# ZeroMQ retries a connection that fails. It doubles its pause unless the failure came in the handshake.
FIRST_RETRY_MS, LAST_RETRY_MS, CONNECT_TIMEOUT_MS = 100, 1000, 2500
# TCP would sit on a broken link for minutes, so a silent one is dialled afresh: ever more rarely, and with
# ZeroMQ's longest pause.
HURRIED_REDIAL, FIRST_REDIAL, LAST_REDIAL = 1.5, 4.0, 16.0

_EVENTS, _READABLE, _NOW = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK)


def is_readable(socket: "zmq.Socket[bytes]") -> bool:
    """Ask before waiting on a socket's descriptor, which tells only of what comes after the asking."""
    return bool(socket.get(_EVENTS) & _READABLE)  # type: ignore[operator]


class Line:
    """Nothing here blocks, or waits for a name server."""

    def __init__(self, host: str, port: int, hub_key: str, keys: tuple[bytes, bytes], now: float) -> None:
        self.address: str | None = None  # as dialled
        self.fileno: int | None = None
        self.heard = now
        self.stirred = False  # whether a frame may be waiting although `fileno` does not say so
        self._hub, self._port, self._hub_key, self._keys = look_up(host), port, hub_key, keys
        self._socket: zmq.Socket[bytes] | None = None
        self._asked = math.inf  # since when an answer has been due
        self._patience = FIRST_REDIAL
        self.tend(now)

    def tend(self, now: float) -> None:
        """Dial when the hub's address is found or changes, or when it has not answered for too long."""
        if self._hub.address != self.address:
            self._dial(FIRST_RETRY_MS)
        elif self._socket is not None and now - self._asked > self._patience:
            if self._patience == LAST_REDIAL:
                self._hub.again()
            self._dial(LAST_RETRY_MS if self._patience >= FIRST_REDIAL else FIRST_RETRY_MS)
            self._patience = min(max(2 * self._patience, FIRST_REDIAL), LAST_REDIAL)

    def hurry(self) -> None:
        """The network is back after an outage, during which TCP has put its next try far off."""
        self._patience = HURRIED_REDIAL

    def _dial(self, retry_ms: int) -> None:
        self.close(0)
        self.address, self._asked, self.stirred = self._hub.address, math.inf, True
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        socket.set(zmq.CURVE_PUBLICKEY, self._keys[0])
        socket.set(zmq.CURVE_SECRETKEY, self._keys[1])
        socket.set(zmq.CURVE_SERVERKEY, self._hub_key.encode())
        socket.set(zmq.IMMEDIATE, 1)  # nothing queues up for a connection that does not exist yet
        socket.set(zmq.RECONNECT_IVL, retry_ms)
        socket.set(zmq.RECONNECT_IVL_MAX, LAST_RETRY_MS)
        socket.set(zmq.CONNECT_TIMEOUT, CONNECT_TIMEOUT_MS)
        socket.set(zmq.MAXMSGSIZE, MAX_MESSAGE + 1000)
        socket.connect(f"tcp://{self.address}:{self._port}")
        self._socket, self.fileno = socket, socket.fileno()

    def send(self, frame: bytes) -> None:
        """Send the frame, or drop it if the connection is down or full."""
        if self._socket is not None:
            self.stirred = True
            with suppress(zmq.Again):
                self._socket.send(frame, _NOW)

    def ask(self, frame: bytes, now: float) -> None:
        """Send a frame that the broker answers."""
        self._asked = min(self._asked, now)
        self.send(frame)

    def has_frame(self) -> bool:
        """Whether `take` would give one."""
        self.stirred = self._socket is not None and is_readable(self._socket)
        return self.stirred

    def take(self, now: float) -> bytes:
        """The next frame."""
        assert self._socket is not None
        self.heard, self._asked, self._patience = now, math.inf, FIRST_REDIAL
        return self._socket.recv(_NOW)

    def close(self, linger_ms: int) -> None:
        """Hang up, allowing this long for the last frames to go."""
        if self._socket is not None:
            self._socket.close(linger=linger_ms)
