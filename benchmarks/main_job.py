"""How long `degrade_gps` takes to start in real time."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.network.trees import SETTINGS
from testbed.bus.messages import Truth
from testbed.bus.peer import Bus
from testbed.cli import run_command
from testbed.errors import LabError
from testbed.lab.opening import STATE_NAME
from testbed.lab.process_table import ACCESS_NAME, read_access

MOVED = 0.01


def seconds_until_moving(folder: Path, began: float, run: "subprocess.Popen[bytes]") -> float:
    """Watch the run's ground truth until the target has moved from its place on the path."""
    while not (found := list((folder / STATE_NAME).glob(f"*/{ACCESS_NAME}"))) and run.poll() is None:
        time.sleep(0.05)
    access, first = read_access(found[0].parent) if found else None, None
    if access is not None:
        with Bus(access, [Truth]) as bus:
            while run.poll() is None:
                for _, truth in bus.receive(0.1):
                    if "target" in truth.cars:
                        first = first or truth.cars["target"]
                        if np.hypot(*np.subtract(truth.cars["target"].position, first.position)[:2]) > MOVED:
                            return time.monotonic() - began
    raise LabError("the run ended before the car moved.")


def start_up(settings: list[str]) -> float:
    """Seconds from the command to a moving car."""
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.monotonic()
        command = [sys.executable, "-m", "experiments.run", "degrade_gps", "--out", "run"]
        command += [f"--set={setting}" for setting in (*settings, "duration=2", "timeline=[]")]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
            moving = seconds_until_moving(folder, began, run)
        if run.returncode:
            raise LabError("the run failed.")
    return moving


def main() -> None:
    """Time the main job's start under both estimators.

    Example: python -m benchmarks.main_job
    """
    cells = " | ".join(f"{start_up(settings):.2f}" for settings in SETTINGS.values())
    print("| Measure | `paper` | `robust` | Target |\n|---|---|---|---|")
    print(f"| Command to moving car, s | {cells} | ≤ 8 |")


if __name__ == "__main__":
    run_command(main)
