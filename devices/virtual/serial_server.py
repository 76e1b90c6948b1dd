"""The board's end of a `socket://host:port` serial port."""

import contextlib
import socket
from collections.abc import Callable

from testbed.errors import LabError


class SerialServer:
    """Never blocks. Several clients may be connected, as several processes may open one serial port."""

    def __init__(self, address: str, port: int = 0) -> None:
        try:
            self._listener = socket.create_server((address, port))
        except OSError as error:
            raise LabError(
                f"A virtual serial port cannot listen on {address}:{port} ({error.strerror}): "
                "check that `hub.address` is this machine's."
            ) from None
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]
        self._clients: list[socket.socket] = []

    def filenos(self) -> list[int]:
        """What to wait on. It changes as clients come and go, so ask again after each `poll`."""
        return [end.fileno() for end in (self._listener, *self._clients)]

    def poll(self, answer: Callable[[bytes], bytes]) -> None:
        """Hand what each client sent to `answer`, oldest client first, and send that client the result."""
        self._accept()
        for client in self._clients[:]:
            try:
                data = client.recv(65536)
            except BlockingIOError:
                continue
            except OSError:
                data = b""
            if not data:
                self._clients.remove(client)
                client.close()
            elif reply := answer(data):
                _send(client, reply)

    def broadcast(self, data: bytes) -> None:
        """Send to every client."""
        self._accept()
        for client in self._clients:
            _send(client, data)

    def close(self) -> None:
        """Unplug the port."""
        for end in (self._listener, *self._clients):
            end.close()
        self._clients.clear()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._clients.append(client)


def _send(client: socket.socket, data: bytes) -> None:
    # A client that does not read loses bytes, as on a UART. One that has gone is dropped only by `poll`,
    # because its last words may be a stop.
    with contextlib.suppress(OSError):
        client.send(data)
