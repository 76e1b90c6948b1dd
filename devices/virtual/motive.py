"""A stand-in for the Motive PC: real NatNet datagrams, on a clock of its own."""

import contextlib
import socket
import struct

from devices.natnet import wire
from devices.natnet.wire import Message, RawBody, RawFrame, ServerInfo, Version
from devices.readings import Body, MocapFrame
from devices.virtual import natnet_encoding
from testbed.errors import LabError

TICKS_PER_SECOND = 10_000_000
FORGET = 5.0  # a unicast client that has been silent this long gets no more frames


class VirtualMotive:
    """Streams the frames it is given to every connected client, or to a multicast `group`.

    Unicast frames go to the socket that connected or, if `data_port` is given, to that port on its host.
    The clock reads `clock_offset` at the first `now`, and gains `clock_drift` seconds a second.
    """

    def __init__(
        self,
        address: str,
        bodies: dict[int, str],
        *,
        port: int = 0,
        version: Version = (4, 1),
        up_axis: str = "y",
        group: str | None = None,
        data_port: int = 0,
        clock_offset: float = 73_519.25,
        clock_drift: float = 20e-6,
    ) -> None:
        self.bodies = dict(bodies)  # change it to rename, add or remove a body
        self.recording = False
        self.takes: list[str] = []  # the names of those that were started
        self._announced = dict(bodies)
        self._take_name = "Take"
        self._version, self._up_axis, self._group, self._data_port = version, up_axis, group, data_port
        self._offset, self._drift = clock_offset, clock_drift
        self._started: float | None = None
        self._now = 0.0
        self._clients: dict[tuple[str, int], float] = {}  # when each was last heard
        self._socket = _bound(address, port)
        self.port: int = self._socket.getsockname()[1]
        if group is not None:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))

    def filenos(self) -> list[int]:
        """What to wait on. Poll as soon as it is readable: a late echo blurs the clients' time stamps."""
        return [self._socket.fileno()]

    def poll(self, now: float) -> None:
        """Answer the commands and echoes that are waiting."""
        self._now = now
        for _ in range(256):
            try:
                data, client = self._socket.recvfrom(2048)
            except OSError:
                break
            if len(data) >= 4:  # the length field is not checked, since some clients get it wrong
                self._answer(wire.HEADER.unpack_from(data)[0], data[4:], client)
        self._clients = {client: heard for client, heard in self._clients.items() if now - heard < FORGET}

    def publish(self, frame: MocapFrame) -> None:
        """Send a frame that is given with z up and stamped on the caller's clock."""
        exposed, sent = self._ticks(frame.captured), self._ticks(max(frame.captured, self._now))
        flags = wire.RECORDING * self.recording | wire.EDIT_MODE * frame.playback
        if self.bodies != self._announced:
            self._announced = dict(self.bodies)
            flags |= wire.DEFINITIONS_CHANGED
        bodies = [self._raw(body) for body in frame.bodies]
        raw = RawFrame(frame.frame, bodies, exposed / TICKS_PER_SECOND, (exposed, sent, sent), flags)
        data = natnet_encoding.frame(raw, self._version)
        if self._group is not None:
            self._send(data, (self._group, self._data_port))
            return
        for destination in {(host, self._data_port or port) for host, port in self._clients}:
            self._send(data, destination)

    def close(self) -> None:
        """Quit, without a word to the clients."""
        self._socket.close()

    def _ticks(self, time: float) -> int:
        if self._started is None:
            self._started = time
        return round((self._offset + (time - self._started) * (1 + self._drift)) * TICKS_PER_SECOND)

    def _raw(self, body: Body) -> RawBody:
        if self._up_axis == "z":
            return RawBody(body.id, body.pose.position, body.pose.quaternion, body.tracked)
        (x, y, z), (qx, qy, qz, qw) = body.pose.position, body.pose.quaternion
        return RawBody(body.id, (x, z, -y), (qx, qz, -qy, qw), body.tracked)

    def _answer(self, message: int, payload: bytes, client: tuple[str, int]) -> None:
        if message == Message.CONNECT or client in self._clients:
            self._clients[client] = self._now
        if message == Message.CONNECT:
            self._send(natnet_encoding.server_info(self._info()), client)
        elif message == Message.ASK_DEFINITIONS:
            self._send(natnet_encoding.definitions(self.bodies, self._version), client)
        elif message == Message.ECHO and self._version >= (3, 0):
            self._send(
                wire.datagram(Message.ECHO_REPLY, struct.pack("<8sQ", payload, self._ticks(self._now))),
                client,
            )
        elif message == Message.DISCONNECT:
            self._clients.pop(client, None)
        elif message == Message.REQUEST and self._obey(payload.partition(b"\0")[0].decode(errors="replace")):
            self._send(wire.datagram(Message.RESPONSE, bytes(4)), client)
        elif message != Message.KEEP_ALIVE:
            self._send(wire.datagram(Message.UNRECOGNIZED), client)

    def _info(self) -> ServerInfo:
        major, minor = self._version
        application, multicast = (major - 1, minor), self._group is not None
        return ServerInfo(
            "Motive", application, self._version, TICKS_PER_SECOND, self._data_port, multicast, self._group
        )

    def _obey(self, request: str) -> bool:
        command, _, argument = request.partition(",")
        if command == "SetRecordTakeName":
            self._take_name = argument
        elif command == "StartRecording":
            if not self.recording:
                self.takes.append(self._take_name)
            self.recording = True
        elif command == "StopRecording":
            self.recording = False
        else:
            return False
        return True

    def _send(self, data: bytes, destination: tuple[str, int]) -> None:
        with contextlib.suppress(OSError):
            self._socket.sendto(data, destination)


def _bound(address: str, port: int) -> socket.socket:
    end = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    end.setblocking(False)
    try:
        end.bind((address, port))
    except OSError as error:
        end.close()
        raise LabError(
            f"The virtual Motive cannot listen on {address}:{port} ({error.strerror}): "
            "use an address of this machine and a free port."
        ) from None
    return end
