"""A test is tried again after a stall of the machine, and for no other reason."""

import subprocess
import sys

import pytest

from tests.stalls import STALL, TRIES, Stalls
from tests.support import ROOT

CONFTEST = """
import tests.stalls
tests.stalls.STALL = 1.0  # more than a busy machine loses by itself
tests.stalls.CALM = 0.2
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


@pytest.mark.parametrize(("patience", "stalls_left"), [(100, 0), (2, 3)])
def test_another_try_waits_for_calm_but_not_for_ever(monkeypatch, patience, stalls_left):
    monkeypatch.setattr("tests.stalls.CALM", 0.001)
    stalls, losses = Stalls(), [STALL] * 7
    stalls.witnesses, stalls.lost, stalls.patience = ["started"], STALL, (patience - 0.5) * 0.001
    monkeypatch.setattr(stalls, "_ask", lambda: losses.pop() if losses else 0.0)
    stalls.pytest_runtest_setup()
    assert len(losses) == stalls_left
