"""Tells a real-time test's failure from a stall of the machine, such as a virtual one's host causes.

A lab must stop its cars when everything stands still for 0.3 s, so no such test can pass across a stall. A
witness on each core measures the time that the machine loses. A try that fails after it has lost a whole
control step is void: it is listed, and made again. Any other failure stands, and so does the last try's.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

STALL = 0.05
TRIES = 4
MARKERS = ("realtime", "ros")
WITNESS = Path(__file__).with_name("witness.py")


class Witnesses(ExitStack):
    def __enter__(self):
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else [0]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.processes = [
            self.enter_context(subprocess.Popen([sys.executable, "-I", WITNESS, str(core)], **pipes))
            for core in cores
        ]
        return self

    def longest_stall(self):
        """Since this was last asked."""
        stalls = [0.0]
        for process in self.processes:
            with suppress(BrokenPipeError, ValueError):  # Ctrl-C has reached it first
                process.stdin.write(b"?")
                stalls.append(float(process.stdout.readline()))
        return max(stalls)


class Stalls:
    """The plug-in."""

    def __init__(self):
        self.witnesses = None
        self.stall = 0.0  # the longest of the current try

    def pytest_collection_modifyitems(self, items):
        for item in filter(keeps_deadlines, items):
            item.add_marker(pytest.mark.flaky(reruns=TRIES - 1, condition=lambda: self.stall >= STALL))

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item):
        if keeps_deadlines(item):
            if self.witnesses is None:
                self.witnesses = Witnesses().__enter__()
                item.config.add_cleanup(self.witnesses.close)
            self.witnesses.longest_stall()
            self.stall = 0.0

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_makereport(self, item):
        report = yield
        if self.witnesses and keeps_deadlines(item) and report.failed:
            self.stall = max(self.stall, self.witnesses.longest_stall())
            if hasattr(report.longrepr, "addsection"):
                report.longrepr.addsection("the machine's longest stall", f"{self.stall:.3f} s")
        return report


def keeps_deadlines(item):
    return any(item.get_closest_marker(name) for name in MARKERS)
