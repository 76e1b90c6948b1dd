"""A lab's file that has the name of one of Python's modules, a library or a package of ours."""

import subprocess
import sys

import pytest

from devices.watchdog import Watchdog
from experiments.running.lab_connection import connect
from testbed.bus.messages import Status
from testbed.bus.peer import Bus
from tests.plugin_labs import PluginLab
from tests.support import command, wait_for


@pytest.fixture
def lab(tmp_path):
    lab = PluginLab(tmp_path).write("selectors.py", "def none(problem): return []")
    for name in ("random", "signal", "logging/__init__", "typing", "json", "msgspec", "smc"):
        lab.write(f"{name}.py", "raise RuntimeError('the lab has its own')")
    return lab


def test_a_script_gets_its_own_modules_and_our_code_gets_pythons(lab):
    lab.write("wave.py", "MINE = 7").write("study.py", "import devices.watchdog, wave\nprint(wave.MINE)")
    done = subprocess.run([sys.executable, lab.folder / "study.py"], capture_output=True, text=True)
    assert done.stdout == "7\n", done.stderr


def test_an_agent_starts_there(lab):
    done = command("devices.agents", "--help", cwd=lab.folder)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_runs_own_agents_start_beside_a_devices_py(lab, monkeypatch):
    monkeypatch.chdir(lab.write("devices.py", "raise RuntimeError('the lab has its own')").folder)
    statuses = {}
    with connect(lab.lab, "a run") as connection, Bus(connection.access, [Status]) as bus:

        def all_answer():
            assert connection.crash() is None
            statuses.update(bus.receive(0.05))
            return statuses.keys() == set(connection.agents)

        wait_for(all_answer, "every agent")


def test_a_watchdog_starts_beside_a_devices_py(lab, monkeypatch, capfd):
    monkeypatch.chdir(lab.write("devices.py", "raise RuntimeError('the lab has its own')").folder)
    Watchdog(lab.lab.inventory.devices["target"]).close()
    assert "the lab has its own" not in capfd.readouterr().err


@pytest.mark.slow
def test_a_sweep_and_its_workers_run_there(lab):
    flags = "--vary", "selector=selectors.py:none", "--seeds", 1, "--set", "duration=0.5"
    done = command("experiments.sweep", "s.yaml", *flags, cwd=lab.folder)
    assert done.returncode == 0, done.stderr
