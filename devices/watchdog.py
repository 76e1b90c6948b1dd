"""Stops the car when its agent is killed or hangs, which a `kmc` board would not do by itself.

The agent starts this as a process in a session of its own, and writes it one byte for each drive command: the
hundredths of a second within which the next must come, or zero if the car stands. Once it is on watch it
writes a line to its standard output, and another at each change: why it could not stop the car, or nothing.
It closes that when no change can come.
"""

import fcntl
import logging
import os
import select
import signal
import subprocess
import sys
import termios
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import msgspec

from devices.drivers.opening import standby
from testbed.errors import LabError
from testbed.hiding import python_command
from testbed.plugins import shelf
from testbed.plugins.pinning import split
from testbed.schema.inventory import USUAL_TIMEOUT, Device

BEYOND = 0.07  # a step more than the agent's own time-outs, so one that wakes after this stop keeps to it
PATIENCE = 3.0  # for a missing port once the agent has gone; a new agent also sends a stop on connecting
FROZEN = 0.5  # a watchdog that leaves a byte unread for so long is replaced
HELD_UP = 0.1  # a longer gap between two looks may be a stall of the whole computer, and counts only so much
SLOWEST_START = 10.0
STANDING = b"\0"
ALARM = b"\xff"  # in place of a time: stop the car now
RETRY = 0.05
LOOK_PERIOD = 0.05  # at a standby that can have a problem

log = logging.getLogger(__name__)


class Watchdog:
    """The agent's end."""

    def __init__(self, device: Device) -> None:
        self._command = [*python_command(__name__), msgspec.json.encode(device).decode()]
        self._helper = ThreadPoolExecutor(thread_name_prefix="watchdog")
        if device.drive and (parts := split(device.drive.driver)) and (source := shelf.named(parts[0])):
            self._command += [parts[0], str(source.places[source.main])]
        self._spawn()
        self.arm()

    @property
    def _process(self) -> "subprocess.Popen[bytes]":
        return self._started.result()

    def _spawn(self) -> None:
        """In a thread, since on a busy machine even the start of a process can take several steps."""
        (stdin, pulses), (ready, stdout) = os.pipe(), os.pipe()

        def start() -> "subprocess.Popen[bytes]":
            try:
                return subprocess.Popen(self._command, stdin=stdin, stdout=stdout, start_new_session=True)
            finally:
                os.close(stdin)
                os.close(stdout)

        self._started = self._helper.submit(start)
        self._pulses, self._ready = os.fdopen(pulses, "wb", 0), os.fdopen(ready, "rb", 0)
        os.set_blocking(self._pulses.fileno(), False)
        os.set_blocking(self._ready.fileno(), False)
        self._unread_since: float | None = None
        self._looked = time.monotonic()
        self._starting = True
        self._said: bytes | None = None  # its newest line
        self._is_final = False

    @property
    def failure(self) -> str | None:
        """Why it has no way to stop the car."""
        if self._is_on_watch() and self._said:
            return f"the watchdog could not stop the car, since {self._said.decode(errors='replace')}"
        return None

    def arm(self, timeout: float = USUAL_TIMEOUT, car_answers: bool = False) -> str | None:
        """Wait until it is on watch, and until it reaches a car that answers. Say why none may drive.

        On a busy Pi its start takes longer than a car may go unwatched, and so does ROS 2's discovery.
        """
        self._moving = bytes([round(100 * (timeout + BEYOND))])
        self.feed(moving=False)
        deadline = time.monotonic() + SLOWEST_START
        while time.monotonic() < deadline and (
            self._is_behind()
            or not self._is_on_watch()
            or (car_answers and self._said and not self._is_final)
        ):
            select.select([], [], [], 0.005)  # `time.sleep` fails under the tests' libfaketime
            if self._revive():
                self.feed(moving=False)
        failure = self.failure
        return failure if car_answers or self._is_final else None

    def feed(self, moving: bool) -> None:
        """Call before each drive command, so that none is ever unwatched."""
        self._revive()
        with suppress(OSError):
            self._pulses.write(self._moving if moving else STANDING)

    def alarm(self) -> None:
        """Have it stop the car now, since the agent's own drive cannot."""
        self._revive()
        with suppress(OSError):
            self._pulses.write(ALARM)

    def _is_on_watch(self) -> bool:
        while not self._is_final and (lines := self._ready.read(1 << 16)) is not None:
            self._is_final = not lines
            self._said = lines.splitlines()[-1] if lines else self._said or b""
        return self._said is not None

    def _is_behind(self) -> bool:
        return any(fcntl.ioctl(self._pulses, termios.FIONREAD, bytes(4)))

    def _revive(self) -> bool:
        """Replace a watchdog that has died or reads no more, and say whether that was so."""
        if not self._started.done():
            return False
        now = time.monotonic()
        starting, self._starting = self._starting, not self._is_on_watch()
        if not self._is_behind() or starting != self._starting:
            self._unread_since = None
        elif self._unread_since is None:  # from now, since it may be this process that was held up
            self._unread_since = now
        else:
            self._unread_since += max(now - self._looked - HELD_UP, 0)
        self._looked = now
        patience = SLOWEST_START if self._starting else FROZEN
        if self._process.poll() is None and now - (self._unread_since or now) < patience:
            return False
        log.warning(
            "the watchdog %s, so another is started", "froze" if self._process.poll() is None else "died"
        )
        self._process.kill()
        self._pulses.close()
        self._ready.close()
        self._helper.submit(self._process.wait)  # dying can take longer than a step
        self._spawn()
        return True

    def close(self) -> None:
        """Let it go. It stops the car first if that was last told to move."""
        self._pulses.close()
        self._ready.close()
        try:
            self._process.wait(1.0)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._helper.shutdown(wait=False)


def watch(stop: Callable[[], bool]) -> None:
    """Read standard input until the agent has gone and the car has been told to stand."""
    timeout = None  # set while the car moves
    while True:
        if not select.select([0], [], [], timeout)[0]:
            timeout = None if stop() else timeout
        elif pulses := os.read(0, 4096):
            timeout = (None if stop() else RETRY) if ALARM in pulses else pulses[-1] / 100 or None
        else:
            break
    deadline = time.monotonic() + PATIENCE
    while timeout and not stop() and time.monotonic() < deadline:
        time.sleep(0.05)


def _get_ready(device: str, file: str = "", main: str = "") -> Callable[[], bool]:
    agent = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    try:
        shelf.admit_shipped(Path(), {file: main} if file else {})
        stop, problem = standby(msgspec.json.decode(device, type=Device))
    except LabError as error:
        with agent:
            _tell(agent, str(error))
        return lambda: False
    if problem is None:
        agent.close()
    else:
        threading.Thread(target=_keep_telling, args=[agent, problem], daemon=True).start()
    return stop


def _keep_telling(agent: BinaryIO, problem: Callable[[], str | None]) -> None:
    told = None
    with suppress(BrokenPipeError), agent:
        while True:
            if (news := problem() or "") != told:
                _tell(agent, told := news)
            threading.Event().wait(LOOK_PERIOD)


def _tell(agent: BinaryIO, problem: str) -> None:
    agent.write(problem.replace("\n", " ").encode()[: select.PIPE_BUF - 1] + b"\n")  # so it is read whole


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends with its agent, never before
    watch(_get_ready(*sys.argv[1:]))
