"""A test is tried again after a stall of the machine, and for no other reason."""

import subprocess
import sys

import pytest

from tests.stalls import TRIES
from tests.support import ROOT

CONFTEST = """
import tests.stalls
tests.stalls.STALL = 1.0  # more than a busy machine loses by itself
def pytest_configure(config):
    config.pluginmanager.register(tests.stalls.Stalls(), "stalls")
"""

TESTS = """
import signal, time, pytest
tries = []

def fail_after(request, stall):
    witness = request.config.pluginmanager.get_plugin("stalls").witnesses[-1]
    witness.send_signal(signal.SIGSTOP)
    time.sleep(stall)
    witness.send_signal(signal.SIGCONT)
    pytest.fail("too late")

def test_stalled_once(request):
    tries.append(1)
    if len(tries) == 1:
        fail_after(request, 1.1)

def test_always_stalled(request):
    fail_after(request, 1.1)

def test_not_stalled(request):
    fail_after(request, 0)
"""


@pytest.mark.slow
def test_only_a_stall_voids_a_failure(tmp_path):
    (tmp_path / "conftest.py").write_text(CONFTEST)
    (tmp_path / "test_it.py").write_text(TESTS)
    (tmp_path / "pytest.ini").write_text(f"[pytest]\npythonpath = '{ROOT}'\n")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-v"], cwd=tmp_path, capture_output=True, text=True
    )
    lines = [line.split() for line in done.stdout.splitlines() if line.startswith("test_it.py::")]
    assert [(name.partition("::test_")[2], outcome) for name, outcome, *_ in lines] == [
        ("stalled_once", "RERUN"),
        ("stalled_once", "PASSED"),
        *[("always_stalled", "RERUN")] * (TRIES - 1),
        ("always_stalled", "FAILED"),
        ("not_stalled", "FAILED"),
    ], done.stdout
    assert done.returncode == 1 and "the most that the machine lost" in done.stdout
