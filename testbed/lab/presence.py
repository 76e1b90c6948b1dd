"""A deployed agent tells its own host whether it is in use, so that another hub does not take it in mid-run.

It answers a datagram on loopback, and so writes nothing to an SD card while it drives.
"""

import json
import math
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from testbed.bus.routes import RUNNER

RUNNER_LAPSE = 10.0  # a run whose runner has said nothing for this long is over, whatever its plan says
RESERVE_LAPSE = 60.0  # the same for a sweep, which is silent while it summarizes a run


class Presence:
    """Kept up to date by the agent's loop. It answers only where a steward has named a file for its port."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._run: tuple[str | None, float] = None, self._started
        self._reserved: tuple[str | None, float] = None, self._started
        self._runner_heard = -math.inf
        self._hub_heard: float | None = None
        self._problem: str | None = None
        if card := os.environ.pop("TESTBED_PRESENCE", None):
            with suppress(OSError):  # a full disk must not keep the agent from starting
                self._listen(Path(card))

    def heard(self, sender: str) -> None:
        """A message has come."""
        if sender == RUNNER:
            self._runner_heard = time.monotonic()

    def reserve(self, purpose: str | None) -> None:
        """The runner has more runs to come, or with None, has no more."""
        if purpose != self._reserved[0]:
            self._reserved = purpose, time.monotonic()

    def update(self, run: str | None, hub_answers: bool, problem: str | None) -> None:
        """The run that is under way, whether the broker returns echoes, and what is wrong."""
        now, self._problem = time.monotonic(), problem
        if run != self._run[0]:
            self._run = run, now
        if now - self._runner_heard > RESERVE_LAPSE:
            self.reserve(None)
        if hub_answers:
            self._hub_heard = now

    def report(self, now: float) -> dict[str, object]:
        """What a steward is told. Times are seconds ago."""
        (run, began), (purpose, since), heard = self._run, self._reserved, self._hub_heard
        return {
            "run": run if now - self._runner_heard < RUNNER_LAPSE else None,
            "run_for": now - began,
            "reserved": purpose if now - self._runner_heard < RESERVE_LAPSE else None,
            "reserved_for": now - since,
            "joined": heard is not None,
            "hub_silent_for": now - (self._started if heard is None else heard),
            "problem": self._problem,
        }

    def _listen(self, card: Path) -> None:
        line, token = socket.socket(type=socket.SOCK_DGRAM), secrets.token_hex(8)
        line.bind(("127.0.0.1", 0))
        card.write_text(json.dumps({"port": line.getsockname()[1], "token": token}), encoding="ascii")
        threading.Thread(
            target=self._serve, args=[line, token.encode()], name="presence", daemon=True
        ).start()

    def _serve(self, line: socket.socket, token: bytes) -> None:
        while True:
            with suppress(OSError):
                question, asker = line.recvfrom(64)
                if question == token:
                    line.sendto(json.dumps(self.report(time.monotonic())).encode(), asker)
