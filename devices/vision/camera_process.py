"""An agent's camera and detector, in a process of their own.

Loading a model takes many seconds, and the SDK holds the interpreter while it starts a camera. Nothing here
waits for either, so the process that steers keeps its deadlines.
"""

import logging
import math
import os
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import msgspec

from devices.readings import Sightings
from devices.vision.camera_link import IMAGES_FOR, WARMING_UP, Report, unpack
from testbed.hiding import python_command
from testbed.recording.snapshot import Snapshot
from testbed.schema.inventory import Device

RESTART = (1.0, 60.0)  # the first wait before a new process, and the longest that doubling it leads to
STALLED = 3.0  # without a report
HUNG = 30.0  # likewise, before the process is killed; the SDK itself can block for 15 s
IMAGE_LIFE = 1.0
PARTING = 1.0  # for it to release the camera

log = logging.getLogger(__name__)


class CameraProcess:
    """The agent's end. The process is restarted if it dies or hangs, and ends with the agent."""

    def __init__(self, device: Device, folder: Path) -> None:
        self.problem: str | None = WARMING_UP
        self._arguments = [msgspec.json.encode(device).decode(), str(folder), str(os.getpid())]
        self._frame, self._wait, self._restart_at = 0, RESTART[0], math.inf
        self._start()

    def _start(self) -> None:
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(False)
        command = [*python_command("devices.vision.camera_worker"), *self._arguments]
        with theirs:
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), stdout=2, start_new_session=True)
        self._received = bytearray()
        self._said: str | None = WARMING_UP
        self._image: tuple[float, Snapshot] | None = None
        self._started = self._heard = time.monotonic()
        self._asked, self._restart_at = -math.inf, math.inf

    def poll(self, now: float) -> list[Sightings]:
        """What was found since the last call, oldest first, stamped on `time.monotonic`."""
        now = time.monotonic()
        if now >= self._restart_at:
            self._restart(now)
        status = self._process.poll()  # before reading, so that its last words are not missed
        found = []
        for report in self._receive():
            self.problem = self._said = report.problem
            self._heard = now
            if report.snapshot is not None:
                self._image = now, report.snapshot
            for sightings in report.sightings:  # the SMC sells a frame once, so no number may come again
                found.append(msgspec.structs.replace(sightings, frame=self._frame))
                self._frame += 1
        if status is None:
            self._watch(now)
        elif self._restart_at == math.inf:
            self._mourn(status, now)
        return found

    def snapshot(self) -> Snapshot | None:
        """The latest frame. Images are sent only while they are asked for, so a first call gives None."""
        now = time.monotonic()
        if now - self._asked > IMAGES_FOR / 4:
            self._asked = now
            with suppress(OSError):
                self._socket.send(b"?")
        return self._image[1] if self._image and now - self._image[0] < IMAGE_LIFE else None

    def close(self) -> None:
        """End the process."""
        self._socket.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0 if self._said == WARMING_UP else PARTING)
        self._process.kill()
        with suppress(subprocess.TimeoutExpired):  # a stuck USB driver can outlast even that
            self._process.wait(PARTING)

    def _restart(self, now: float) -> None:
        self._socket.close()
        try:
            self._start()
        except OSError as error:  # for want of memory, say; the agent must go on steering
            self._socket.close()
            self.problem = f"the camera's process cannot be started ({error.strerror}), and is tried again."
            self._restart_at = now + self._wait

    def _receive(self) -> list[Report]:
        with suppress(OSError):
            while data := self._socket.recv(1 << 20):
                self._received += data
        return unpack(self._received)

    def _watch(self, now: float) -> None:
        """Warming up has no limit: TensorRT can take minutes."""
        if self._said == WARMING_UP:
            return
        if now - self._heard > HUNG:
            self._process.kill()
        elif now - self._heard > STALLED:
            self.problem = f"the camera or its detector hangs, and is restarted if that lasts {HUNG:g} s."

    def _mourn(self, status: int, now: float) -> None:
        if status != 1 or self._said in (None, WARMING_UP):  # otherwise it has said why
            cause = f"signal {-status}" if status < 0 else f"status {status}"
            self.problem = f"the camera's process ended with {cause} and is being restarted: see `fab logs`."
        if now - self._started > RESTART[1] and self._said is None:
            self._wait = RESTART[0]
        log.warning("the camera's process ended (%d); the next starts in %g s", status, self._wait)
        self._restart_at, self._wait = now + self._wait, min(2 * self._wait, RESTART[1])
