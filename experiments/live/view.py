"""The runner's end of the live view: starts its process, and tells it what is not on the bus."""

import os
import select
import subprocess
import sys
from contextlib import suppress

import msgspec
from msgspec import Struct

from experiments.live.picture import News, Setup
from experiments.running.carry_out import Watcher
from experiments.running.director import Director
from experiments.running.lab_connection import END_TIMEOUT, Connection
from testbed.cli import say
from testbed.errors import LabError
from testbed.lab.opening import Lab
from testbed.recording.record_kinds import Hold, Notice
from testbed.schema.plan import Plan

START_TIMEOUT = 30.0


class LiveView(Watcher):
    """Serves the page for as long as the context lasts, and passes every call on to `also`."""

    def __init__(self, lab: Lab, also: Watcher) -> None:
        self._lab, self._also = lab, also
        self._process: subprocess.Popen[bytes] | None = None
        self._told_the_end, self._phases_told = False, 0

    def __enter__(self) -> "LiveView":
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            try:
                self._process.communicate(timeout=END_TIMEOUT)  # which closes the tether
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.communicate()

    def connected(self, connection: Connection, plan: Plan) -> None:
        """Wait for the page, so that its button is there before any car moves."""
        self._also.connected(connection, plan)
        self._process = process = subprocess.Popen(
            [sys.executable, "-m", "experiments.live"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
            start_new_session=True,  # so that the page outlives Ctrl-C and shows the cars stopping
        )
        assert process.stdin is not None and process.stdout is not None
        self._tell(
            Setup(connection.access, connection.agents, plan, self._lab.backend, str(self._lab.folder))
        )
        os.set_blocking(process.stdin.fileno(), False)
        ready, _, _ = select.select([process.stdout], [], [], START_TIMEOUT)
        if not ready or not (url := process.stdout.readline().decode().strip()):
            raise LabError("the live view did not start, so neither did the run. Try it without --live.")
        say(f"Live view: {url}")

    def progress(self, director: Director, now: float) -> None:
        self._also.progress(director, now)
        for event in director.reactions.phases[self._phases_told :]:
            self._phases_told += 1
            self._tell(News(phase=event))
        if director.ended is not None and not self._told_the_end:
            self._told_the_end = True
            self._tell(News(ended=director.ended))

    def notice(self, notice: Notice) -> None:
        self._also.notice(notice)
        self._tell(News(notice=notice))

    def hold(self, hold: Hold) -> None:
        self._also.hold(hold)
        self._tell(News(hold=hold))

    def _tell(self, message: Struct) -> None:
        """During the run the pipe does not block: a view that is stuck or gone misses the news."""
        if self._process is not None and self._process.stdin is not None:
            with suppress(BrokenPipeError):
                self._process.stdin.write(msgspec.json.encode(message) + b"\n")
