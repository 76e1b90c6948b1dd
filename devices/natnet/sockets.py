"""The client's two UDP sockets. Nothing here waits, not even for a name server."""

import contextlib
import ipaddress
import os
import socket
import struct
import sys
import threading

from testbed.errors import InputError
from testbed.schema.inventory import OptiTrack

BATCH = 512  # datagrams from one socket in one poll, so that a flood cannot hold the caller
_GET_INTERFACE_ADDRESS = 0xC0206921 if sys.platform == "darwin" else 0x8915  # SIOCGIFADDR


class Sockets:
    """One for commands and one for data. Either may carry frames; only Motive's host is listened to."""

    def __init__(self, config: OptiTrack) -> None:
        self.problem: str | None = None
        self._config = config
        self._interface = None if config.interface is None else _address_of(config.interface)
        self._command, self._data = _udp(), _udp()
        self._listening: tuple[int, str | None] | None = None
        self._closed = threading.Event()
        try:
            self._command.bind((self._interface or "", 0))
        except OSError:
            self.close()
            raise _no_interface(str(config.interface)) from None
        self._server = config.host if _is_address(config.host) else None
        if self._server is None:
            self.problem = f"{config.host} is still being looked up: set `optitrack.host` to its IP address."
            threading.Thread(target=self._resolve, name="resolve Motive", daemon=True).start()

    def filenos(self) -> list[int]:
        """The same two numbers for the life of the client."""
        return [self._command.fileno(), self._data.fileno()]

    def send(self, data: bytes) -> None:
        """Send to Motive's command port. A network that is down shows as silence."""
        if self._server is not None:
            with contextlib.suppress(OSError):
                self._command.sendto(data, (self._server, self._config.command_port))

    def receive(self) -> list[bytes]:
        """The datagrams that are waiting."""
        datagrams = []
        for end in (self._command, self._data) if self._listening else (self._command,):
            for _ in range(BATCH):
                try:
                    data, (sender, _) = end.recvfrom(65536)
                except OSError:
                    break
                if sender == self._server:
                    datagrams.append(data)
        return datagrams

    def listen(self, port: int, group: str | None) -> None:
        """Take frames on a data port, from a multicast group if one is given."""
        if (port, group) == self._listening or port == 0:
            return
        with _udp() as fresh:
            try:
                fresh.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                fresh.bind(("", port))  # not to the group, so that "Multicast as Broadcast" arrives too
                if group is not None:
                    membership = socket.inet_aton(group) + socket.inet_aton(self._facing_motive())
                    fresh.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            except OSError as error:
                self.problem = (
                    f"Motive's data cannot be received on {group or 'port'}:{port} ({error.strerror}): "
                    "close what else uses that port, and check `optitrack.interface` and `group`."
                )
                return
            os.dup2(fresh.fileno(), self._data.fileno(), inheritable=False)
        self.problem, self._listening = None, (port, group)

    def close(self) -> None:
        """Close both sockets."""
        self._closed.set()
        self._command.close()
        self._data.close()

    def _facing_motive(self) -> str:
        """The kernel would join on the default route's interface, which on a laptop is often the Wi-Fi."""
        if self._interface is not None:
            return self._interface
        with _udp() as probe:
            probe.connect((self._server, self._config.command_port))  # only picks a route
            return str(probe.getsockname()[0])

    def _resolve(self) -> None:
        host = self._config.host
        while self._server is None and not self._closed.is_set():
            try:
                self._server, self.problem = socket.gethostbyname(host), None
            except (OSError, UnicodeError):
                self.problem = (
                    f"The name {host} is unknown: set `optitrack.host` to the Motive PC's IP address."
                )
                self._closed.wait(1.0)


def _udp() -> socket.socket:
    end = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    end.setblocking(False)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    return end


def _is_address(text: str) -> bool:
    try:
        return not ipaddress.IPv4Address(text).is_unspecified
    except ValueError:
        return False


def _address_of(interface: str) -> str:
    import fcntl  # here, because Windows has none

    if _is_address(interface):
        return interface
    try:
        with _udp() as end:
            reply = fcntl.ioctl(end, _GET_INTERFACE_ADDRESS, struct.pack("256s", interface.encode()))
    except OSError:
        raise _no_interface(interface) from None
    return socket.inet_ntoa(reply[20:24])


def _no_interface(interface: str) -> InputError:
    known = ", ".join(name for _, name in socket.if_nameindex())
    return InputError(
        f"optitrack.interface: `{interface}` is neither an address of this machine nor an interface that has "
        f"one; plug its cable in, or use one of {known}."
    )
