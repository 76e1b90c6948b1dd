"""Stops the car when its agent is killed or hangs, which a `kmc` board would not do by itself.

The agent starts this as a process in a session of its own, and writes it one byte for each drive command.
It closes its standard output once it is on watch.
"""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress

import msgspec

from devices.uart.boards import stop_now
from testbed.schema.inventory import Device

TIMEOUT = 0.37  # a step more than the agent's own 0.3 s, so one that wakes after this stop keeps to it
PATIENCE = 3.0  # for a missing port once the agent has gone; a new agent also sends a stop on connecting
MOVING, STANDING = b"m", b"s"


class Watchdog:
    """The agent's end."""

    def __init__(self, device: Device) -> None:
        self._command = [sys.executable, "-m", __name__, msgspec.json.encode(device).decode()]
        self._process = self._spawn()
        self.arm()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        pipe = subprocess.PIPE
        process = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, bufsize=0, start_new_session=True)
        assert process.stdin is not None
        os.set_blocking(process.stdin.fileno(), False)
        return process

    def arm(self) -> None:
        """Wait until it is on watch. On a busy Pi, its start takes longer than a car may go unwatched."""
        self._revive()
        assert self._process.stdout is not None
        self._process.stdout.read()

    def _revive(self) -> None:
        if self._process.poll() is not None:
            self.close()
            self._process = self._spawn()

    def feed(self, moving: bool) -> None:
        """Call before each drive command, so that none is ever unwatched."""
        self._revive()
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.write(MOVING if moving else STANDING)

    def close(self) -> None:
        """Let it go. It stops the car first if that was last told to move."""
        assert self._process.stdin is not None and self._process.stdout is not None
        self._process.stdin.close()
        self._process.stdout.close()
        try:
            self._process.wait(1.0)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def watch(device: Device) -> None:
    """Read standard input until the agent has gone and the car has been told to stand."""
    moving = False
    while True:
        if not select.select([0], [], [], TIMEOUT if moving else None)[0]:
            moving = not stop_now(device)
        elif pulses := os.read(0, 4096):
            moving = pulses.endswith(MOVING)
        else:
            break
    deadline = time.monotonic() + PATIENCE
    while moving and not stop_now(device) and time.monotonic() < deadline:
        time.sleep(0.05)


if __name__ == "__main__":
    import serial  # noqa: F401  # now, and not when the car must stop

    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends with its agent, never before
    os.dup2(2, 1)
    watch(msgspec.json.decode(sys.argv[1], type=Device))
