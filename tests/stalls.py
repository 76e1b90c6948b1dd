"""Tells a test's failure from a stall of the machine, such as a virtual one's host causes.

A lab must stop its cars when everything stands still for 0.3 s, so no test of real processes can pass across
a stall. A witness on each core measures the time that the machine loses. A try that fails after it has lost a
whole control step is void: it is listed, and made again; in CI once the machine is calm, since a busy host
stays so for minutes. Any other failure stands, as the last try's does.
"""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

STALL = 0.05
TRIES = 8
CALM = 4.0  # seconds without a stall, before another try
# Seconds that one pytest may wait for that, in all. A person's own machine may never be calm.
PATIENCE = 900.0 if os.environ.get("CI") == "true" else 0.0
MOST_WITNESSES = 4  # for each of pytest's workers, of which a large machine has many
WITNESS = Path(__file__).with_name("witness.py")


class Stalls(ExitStack):
    """The plug-in."""

    def __init__(self):
        super().__init__()
        self.witnesses = []
        self.lost = 0.0  # in the current try, up to its failure
        self.patience = PATIENCE

    def pytest_collection_modifyitems(self, items):
        for item in items:
            item.add_marker(pytest.mark.flaky(reruns=TRIES - 1, condition=lambda: self.lost >= STALL))

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self):
        self.witnesses = self.witnesses or self._start()
        if self.lost >= STALL:
            self._await_calm()
        self._ask()
        self.lost = 0.0

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_makereport(self):
        report = yield
        if report.failed:
            self.lost = max(self.lost, self._ask())
            if hasattr(report.longrepr, "addsection"):
                report.longrepr.addsection("the most that the machine lost", f"{self.lost:.3f} s")
        return report

    def pytest_unconfigure(self):
        self.close()

    def _start(self):
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else [0]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        commands = ([sys.executable, "-I", WITNESS, str(core)] for core in sorted(cores)[:MOST_WITNESSES])
        return [self.enter_context(subprocess.Popen(command, **pipes)) for command in commands]

    def _await_calm(self):
        self._ask()
        while self.patience > 0:
            until = time.monotonic() + CALM
            while time.monotonic() < until:  # a host has nothing to withhold from an idle machine
                pass
            self.patience -= CALM
            if self._ask() < STALL:
                return

    def _ask(self):
        """The most that was lost in half a second, since this was last asked."""
        answers = [0.0]
        for witness in self.witnesses:
            with suppress(BrokenPipeError, ValueError):  # Ctrl-C has reached it first
                witness.stdin.write(b"?")
                answers.append(float(witness.stdout.readline()))
        return max(answers)
