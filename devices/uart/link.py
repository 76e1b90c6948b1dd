"""A serial port that never makes its caller wait, and comes back by itself after it vanishes."""

import contextlib
import errno
import os
import socket
import struct
import sys
import threading
import time
from functools import partial
from typing import Any, Protocol

with contextlib.suppress(ImportError):  # on Windows, whose lockstep runs open no port
    import fcntl
    import termios

RETRY = 0.05  # between attempts to open
PATIENCE = 0.3  # for the first attempt to open, and for the last bytes to leave
BACKLOG = 512  # unsent bytes at which the commands among them are too old to deliver
STALL = 0.1  # for so long, since a USB port counts 1280 bytes for each transfer in flight, however short


class Link(Protocol):
    """The wire to a board."""

    problem: str | None
    losses: int  # how often the connection has broken

    def read(self) -> bytes:
        """What has arrived, possibly nothing."""

    def write(self, data: bytes) -> None:
        """Send now or never."""

    def close(self) -> object:
        """Let go of the wire."""


class SerialLink:
    """A device path or `socket://host:port`, shared with whoever else opens it.

    Opening can take seconds, so a thread does it. `greeting` is the first thing written on every connection.
    """

    def __init__(self, url: str, baud: int, *, rtscts: bool = False, greeting: bytes = b"") -> None:
        import serial  # here, because a device with no serial port has no pyserial

        self.problem: str | None = f"{url} does not answer: check the address and the network."
        self._url, self._greeting = url, greeting
        self._open_port = partial(serial.serial_for_url, url, baudrate=baud, rtscts=rtscts, timeout=0)
        self.losses = 0
        self._port: Any = None
        self._backed_up: float | None = None  # since when
        self._handover = threading.Lock()
        self._closed, self._tried = threading.Event(), threading.Event()
        threading.Thread(target=self._connect, name=f"open {url}", daemon=True).start()
        self._tried.wait(PATIENCE)

    def read(self) -> bytes:
        """What has arrived, possibly nothing."""
        if self._port is not None:
            try:
                return bytes(self._port.read(16384))
            except OSError:
                self._reconnect("was disconnected: check its cable and the board's power")
        return b""

    def write(self, data: bytes) -> None:
        """Send `data`, or drop it if the port is away: a command must never arrive late."""
        if self._port is None:
            return
        try:
            if self._stalled() or os.write(self._port.fileno(), data) < len(data):
                raise BlockingIOError
        except BlockingIOError:
            self._reconnect("takes no data: check the board's power and its RTS/CTS wires")
        except OSError:
            self._reconnect("was disconnected: check its cable and the board's power")

    def close(self) -> bool:
        """Close the port, and say whether it was open and all that was written has left."""
        with self._handover:
            self._closed.set()
            port, self._port = self._port, None
        if port is None:
            return False
        sent = _socket_of(port) is not None or _drain(port)  # a socket goes on sending after its close
        _release(port, discard=not sent)
        return sent

    def _stalled(self) -> bool:
        now = time.monotonic()
        self._backed_up = (self._backed_up or now) if _unsent(self._port) > BACKLOG else None
        return self._backed_up is not None and now - self._backed_up > STALL

    def _reconnect(self, what: str) -> None:
        port, self._port, self._backed_up = self._port, None, None
        self.losses += 1
        self.problem = f"{self._url} {what}."
        threading.Thread(target=self._connect, args=(port,), name=f"open {self._url}", daemon=True).start()

    def _connect(self, broken: Any = None) -> None:
        if broken is not None:
            _release(broken, discard=True)
            self._closed.wait(RETRY)
        while not self._closed.is_set():
            try:
                port = self._open()
            except (OSError, ValueError, TypeError, termios.error) as error:
                self.problem = _explain(self._url, error)
                self._tried.set()
                self._closed.wait(RETRY)
                continue
            with self._handover:
                if self._closed.is_set():
                    _release(port, discard=False)
                else:
                    self.problem, self._port = None, port
            self._tried.set()
            return

    def _open(self) -> Any:
        port = self._open_port()
        try:
            if connection := _socket_of(port):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if os.write(port.fileno(), self._greeting) < len(self._greeting):
                raise BlockingIOError("it takes no data")
        except OSError:
            _release(port, discard=True)
            raise
        return port


def _socket_of(port: Any) -> socket.socket | None:
    return getattr(port, "_socket", None)


def _unsent(port: Any) -> int:
    if sys.platform == "darwin" and (connection := _socket_of(port)):  # where TIOCOUTQ is for terminals only
        return connection.getsockopt(socket.SOL_SOCKET, 0x1024)  # SO_NWRITE
    return int(struct.unpack("i", fcntl.ioctl(port.fileno(), termios.TIOCOUTQ, bytes(4)))[0])


def _drain(port: Any) -> bool:
    deadline = time.monotonic() + PATIENCE
    with contextlib.suppress(OSError):
        while (left := _unsent(port)) and time.monotonic() < deadline:
            time.sleep(0.001)
        return not left
    return False


def _release(port: Any, *, discard: bool) -> None:
    """Close at once. Linux would wait 30 s for a stalled port's bytes, and pyserial sleeps after a socket."""
    connection = _socket_of(port)
    with contextlib.suppress(OSError, termios.error):
        if discard and connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        elif discard:
            port.reset_output_buffer()
    with contextlib.suppress(OSError):
        if connection:
            port.is_open = False
        (connection or port).close()


def _explain(url: str, error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT:
        return f"{url} does not exist: plug the board in, or set `port` to one in /dev/serial/by-id."
    if number == errno.EACCES:
        return f"{url} may not be opened: run `sudo usermod -aG dialout $USER` and log in again."
    if number == errno.EBUSY:
        return f"{url} is held by another program: find it with `fuser {url}` and close it."
    reason = error.__context__ or error
    return (
        f"{url} cannot be opened ({reason}): check `port`, a serial device or socket://host:port, and `baud`."
    )
