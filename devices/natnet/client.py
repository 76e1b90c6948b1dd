"""Our NatNet client. It has no thread of its own: all its work is done in `poll`."""

import logging
import math
import struct
import time

from devices.natnet import wire
from devices.natnet.frames import FrameConverter
from devices.natnet.sockets import Sockets
from devices.natnet.takes import Takes
from devices.natnet.tracking import PLAYBACK
from devices.natnet.wire import Message, RawFrame, ServerInfo
from devices.readings import MocapFrame
from testbed.schema.inventory import OptiTrack

SILENCE = 0.5  # without a frame, after which there is a problem
RETRY = 0.2  # for a connection or the names, and how long frames may stay away before connecting again
KEEP_ALIVE = 1.0
NAMES_PERIOD = 2.0  # the one frame that flags a change can be lost
ECHO_PERIOD, FIRST_ECHO_PERIOD, FIRST_ECHOES = 0.1, 0.01, 20
_HELLO = struct.pack("<256s4B4B", b"smc-testbed", 1, 0, 0, 0, 0, 0, 0, 0)  # asks for no bitstream version


class NatNetClient:
    """Connects to Motive, keeps the stream alive, follows its clock and connects again when it restarts."""

    def __init__(self, config: OptiTrack) -> None:
        self.bodies: dict[int, str] = {}
        self.server: ServerInfo | None = None
        self.warnings: list[str] = []  # each is also logged, once
        self._config = config
        self._sockets = Sockets(config)
        self._converter = FrameConverter(config.up_axis)
        self._takes = Takes(self._request, self._warn)
        self._sent: dict[Message, float] = {}  # when each kind of message last went out
        self._echoes: dict[
            bytes, tuple[float, float]
        ] = {}  # by token: when it left, by `now` and by our watch
        self._echo_count = 0
        self._names_stale = True
        self._last_frame: RawFrame | None = None
        self._first_poll: float | None = None
        self._now = self._heard = self._framed = self._misread = -math.inf

    def filenos(self) -> list[int]:
        """What to wait on. Also poll every 20 ms, so that the client can speak while Motive is silent."""
        return self._sockets.filenos()

    def poll(self, now: float) -> list[MocapFrame]:
        """The frames that have arrived, oldest first."""
        self._now = now
        if self._first_poll is None:
            self._first_poll = now
        frames = []
        for data in self._sockets.receive():
            try:
                message, payload = wire.split(data)
                if message != Message.FRAME:
                    self._take_reply(message, payload)
                elif frame := self._take_frame(payload):
                    frames.append(frame)
            except wire.Malformed:
                self._misread = now
        self._speak()
        return self._converter.convert(frames, self.bodies, now)

    @property
    def problem(self) -> str | None:
        """Why no live frames come, with the fix. None while they do, and for the first half second."""
        answers = self._now - max(self._heard, self._framed) <= SILENCE
        if answers and self._last_frame and self._last_frame.flags & wire.EDIT_MODE:
            return f"{PLAYBACK}."
        if self._first_poll is None or self._now - max(self._framed, self._first_poll) <= SILENCE:
            return None
        config, server = self._config, self.server
        motive = f"Motive at {config.host}:{config.command_port}"
        if self._sockets.problem:
            return self._sockets.problem
        if server is None or self._now - self._heard > SILENCE:
            return (
                f"{motive} does not answer: start it, enable NatNet in its Streaming settings with that "
                "address as Local Interface, and let it through the PC's firewall."
            )
        version = "{}.{}".format(*server.version)
        if server.version < wire.OLDEST:
            return f"{motive} streams NatNet {version}: update it to Motive 1.5 (NatNet 2.5) or newer."
        if self._now - self._misread <= SILENCE:
            return f"{motive} sends frames that do not read as NatNet {version}: stream 2.5 to 4.3."
        if server.multicast is not None and server.multicast != (config.transport == "multicast"):
            actual = "multicast" if server.multicast else "unicast"
            return (
                f"{motive} streams by {actual}: set `optitrack.transport: {actual}`, or change it in Motive."
            )
        return (
            f"{motive} answers but no frames arrive: put it in Live mode, and check its Transmission Type "
            f"({config.transport}), `optitrack.interface` and this machine's firewall."
        )

    def start_take(self, name: str) -> None:
        """Have Motive record a take. A failure is a warning, since the run has its own recording."""
        self._takes.start(name)

    def stop_take(self) -> None:
        """End the take that `start_take` began."""
        self._takes.stop()

    def close(self) -> None:
        """End our take, if any, and leave."""
        self.stop_take()
        if self.server is not None:
            self._sockets.send(wire.datagram(Message.DISCONNECT))
        self._sockets.close()

    def _take_frame(self, payload: bytes) -> RawFrame | None:
        if self.server is None or self.server.version < wire.OLDEST:
            return None
        frame = wire.read_frame(payload, self.server.version)
        if frame == self._last_frame:  # sent to both sockets, or repeated by a paused Motive
            return None
        self._last_frame, self._framed = frame, self._now
        self._takes.recording = bool(frame.flags & wire.RECORDING)
        self._names_stale |= bool(frame.flags & wire.DEFINITIONS_CHANGED)
        return frame

    def _take_reply(self, message: int, payload: bytes) -> None:
        self._heard = self._now
        if message == Message.SERVER_INFO:
            self._connected(wire.read_server_info(payload))
        elif message == Message.DEFINITIONS and self.server is not None:
            self.bodies, self._names_stale = wire.read_definitions(payload, self.server.version), False
        elif message == Message.ECHO_REPLY and len(payload) == 16:
            self._take_echo(*struct.unpack("<8sQ", payload))
        elif message in (Message.RESPONSE, Message.UNRECOGNIZED):
            self._takes.answered()

    def _take_echo(self, token: bytes, ticks: int) -> None:
        rate = self._converter.ticks_per_second
        if token in self._echoes and rate:
            sent, left = self._echoes.pop(token)
            # `now` may have been read well before the reply came, and a slow echo would pass for the best.
            self._converter.clock.add(sent, ticks / rate, max(self._now, sent + time.monotonic() - left))

    def _connected(self, server: ServerInfo) -> None:
        config = self._config
        self.server, self._names_stale = server, True
        self._converter.ticks_per_second = server.ticks_per_second
        group = None
        if config.transport == "multicast":
            group = server.group if server.multicast else config.group
        self._sockets.listen(config.data_port if server.data_port is None else server.data_port, group)
        if server.version > wire.NEWEST:
            self._warn(
                "Motive streams NatNet {}.{}, which is newer than the {}.{} that this driver knows: check "
                "the poses with `python -m devices.probe optitrack`.".format(*server.version, *wire.NEWEST)
            )

    def _speak(self) -> None:
        if self._now - self._framed > RETRY and self._send_every(RETRY, Message.CONNECT, _HELLO):
            self._sent.pop(Message.ASK_DEFINITIONS, None)  # so that the names come before the first frame
        self._send_every(RETRY if self._names_stale else NAMES_PERIOD, Message.ASK_DEFINITIONS)
        if self.server is None:
            return
        if self._config.transport == "unicast":
            self._send_every(KEEP_ALIVE, Message.KEEP_ALIVE)
        self._takes.poll(self._now)
        if self.server.ticks_per_second:
            self._echo()

    def _echo(self) -> None:
        token = self._echo_count.to_bytes(8, "little")
        period = FIRST_ECHO_PERIOD if self._echo_count < FIRST_ECHOES else ECHO_PERIOD
        left = time.monotonic()
        if self._send_every(period, Message.ECHO, token):
            self._echo_count += 1
            self._echoes[token] = self._now, left
            if len(self._echoes) > FIRST_ECHOES:
                del self._echoes[next(iter(self._echoes))]

    def _send_every(self, period: float, message: Message, payload: bytes = b"") -> bool:
        if self._now - self._sent.get(message, -math.inf) < period:
            return False
        self._sent[message] = self._now
        self._sockets.send(wire.datagram(message, payload))
        return True

    def _request(self, command: str) -> None:
        self._sockets.send(wire.datagram(Message.REQUEST, command.encode() + b"\0"))

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            logging.getLogger(__name__).warning("warning: %s", text)
