"""The `natnetclient` package as a driver: receive only, for Motive 1.7 to 1.9 on this machine."""

import logging
import struct
import threading
from collections import deque
from typing import Any

from devices.natnet.client import RETRY, SILENCE
from devices.natnet.frames import FrameConverter
from devices.natnet.wire import RawBody, RawFrame
from devices.readings import MocapFrame
from testbed.errors import InputError
from testbed.schema.inventory import OptiTrack

USE_OURS = "set `optitrack.driver: natnet`"


class _Unsupported(Exception):
    """The server is not one that the package decodes."""


class LegacyClient:
    """Runs the package's blocking client in a thread, and makes a new one whenever it fails."""

    def __init__(self, config: OptiTrack) -> None:
        if config.transport != "unicast":
            raise InputError(
                f"optitrack.transport: `natnetclient` receives no multicast on Linux; {USE_OURS}."
            )
        self.problem: str | None = None
        self.bodies: dict[int, str] = {}
        self._config = config
        self._converter = FrameConverter(config.up_axis)
        self._frames: deque[RawFrame] = deque(maxlen=512)
        self._closed = threading.Event()
        threading.Thread(target=self._run, args=(_client_class(),), name="natnetclient", daemon=True).start()

    def filenos(self) -> list[int]:
        """Nothing to wait on: the thread owns the sockets."""
        return []

    def poll(self, now: float) -> list[MocapFrame]:
        """The frames that have arrived, oldest first."""
        frames = [self._frames.popleft() for _ in range(len(self._frames))]
        return self._converter.convert(frames, self.bodies, now)

    def start_take(self, name: str) -> None:
        """Only warns: the package's commands do not work on Python 3."""
        logging.getLogger(__name__).warning(
            "warning: `natnetclient` cannot record the take %s: %s.", name, USE_OURS
        )

    def stop_take(self) -> None:
        """No take was started."""

    def close(self) -> None:
        """End the thread, which closes the sockets within half a second."""
        self._closed.set()

    def _run(self, client_class: Any) -> None:
        config = self._config
        while not self._closed.is_set():
            client = client_class.__new__(client_class)  # kept even if connecting fails, to close its sockets
            try:
                client.__init__(config.host, config.data_port, config.command_port)
                self._receive(client)
            except _Unsupported:
                self.problem = f"`natnetclient` reads only Motive 1.7 to 1.9, which this is not: {USE_OURS}."
            except OSError:
                self.problem = (
                    f"`natnetclient` hears no Motive at {config.host}:{config.command_port}: start it on "
                    f"this machine with unicast streaming, or for a Motive on another PC {USE_OURS}."
                )
            except Exception as error:  # the package raises whatever its parser runs into
                self.problem = f"`natnetclient` failed on this stream ({error!r}): {USE_OURS}."
            finally:
                for name in ("comm_sock", "data_sock"):
                    if hasattr(client, name):
                        getattr(client, name)._sock.close()
            self._closed.wait(RETRY)

    def _receive(self, client: Any) -> None:
        self.bodies = {body_id: body.name for body_id, body in client.rigid_bodies_by_id.items()}
        client.data_sock._sock.settimeout(SILENCE)
        while not self._closed.is_set():
            for body in client.rigid_bodies_by_id.values():
                body.seen = None  # stays so for a body that the frame leaves out
            client.read_frame()
            if client.tracked_models_changed:
                return
            bodies = [
                RawBody(body.id, tuple(body.position), tuple(body.quaternion), body.seen)
                for body in client.rigid_bodies_by_id.values()
                if body.seen is not None
            ]
            self._frames.append(RawFrame(client.iFrame, bodies, client.timestamp))
            self.problem = None


def _client_class() -> Any:
    try:
        from natnetclient import NatClient
    except ImportError:
        raise InputError(
            "optitrack.driver: `natnetclient` is not installed; run pip install 'smc-testbed[legacy-natnet]'."
        ) from None

    class Client(NatClient):  # type: ignore[misc]
        """Without the package's own reader thread, which cannot be stopped and hides its errors."""

        read_frame = NatClient.get_data

        def get_data(self) -> None:
            pass

        def _continuous_get_data(self, sleep_time: float) -> None:
            pass

        def ping(self) -> Any:
            try:
                answer = super().ping()
            except struct.error:  # the longer answer of Motive 2 and newer
                raise _Unsupported from None
            if not (2, 7) <= answer[2][:2] <= (2, 9):
                raise _Unsupported
            return answer

    return Client
