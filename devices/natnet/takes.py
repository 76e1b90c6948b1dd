"""Starts and stops Motive's own recording: one command at a time, confirmed by the frames' flag."""

import math
import re
from collections.abc import Callable

REPLY_TIMEOUT = 0.2
CONFIRM_TIMEOUT = 1.0
ATTEMPTS = 3


class Takes:
    """A take that somebody else started is never renamed or stopped."""

    def __init__(self, send: Callable[[str], None], warn: Callable[[str], None]) -> None:
        self.recording = False  # as the last frame said
        self._send, self._warn = send, warn
        self._ours = False  # whether the running take, or the one to come, is ours
        self._script: list[str] = []  # the commands that are yet to be confirmed
        self._left: list[str] = []  # those of this attempt that are yet to be sent
        self._attempts = 0
        self._sent = -math.inf

    def start(self, name: str) -> None:
        """Record a take of this name."""
        if self.recording and not self._script:
            self._warn(
                f"Motive is already recording, so no take {name} is made: stop it before the next run."
            )
            return
        self._ours = True
        self._begin([f"SetRecordTakeName,{re.sub(r'[^A-Za-z0-9_. -]', '_', name)[:200]}", "StartRecording"])

    def stop(self) -> None:
        """End our take. The first attempt is sent at once, since the client may be about to close."""
        if self._ours:
            self._ours = False
            self._send("StopRecording")
            self._begin(["StopRecording"])

    def answered(self) -> None:
        """Motive has replied to the last command."""
        if self._left:
            self._sent = -math.inf

    def poll(self, now: float) -> None:
        """Send the next command if it is time."""
        if not self._left and self._script:
            if self.recording == self._ours and self._attempts:
                self._script = []
            elif now - self._sent >= CONFIRM_TIMEOUT:
                self._try_again()
        if self._left and now - self._sent >= REPLY_TIMEOUT:
            self._sent = now
            self._send(self._left.pop(0))

    def _begin(self, script: list[str]) -> None:
        self._script, self._left, self._attempts, self._sent = script, [], 0, -math.inf

    def _try_again(self) -> None:
        self._attempts += 1
        if self._attempts <= ATTEMPTS:
            self._left = self._script[:]
        else:
            self._warn(f"Motive did not obey {self._script[-1]}: check that it is in Live mode.")
            self._script = []
