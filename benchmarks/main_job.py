"""`degrade_gps` in real time: how long it takes to start, and how many deadlines it misses."""

import json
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
LONGEST_START = 8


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


def real_time(settings: list[str]) -> tuple[float, int, int]:
    """Seconds from the command to a moving car; the deadlines missed, and the steps that had one."""
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.monotonic()
        command = [sys.executable, "-m", "experiments.run", "degrade_gps", "--out", "run"]
        command += [f"--set={setting}" for setting in settings]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
            moving = seconds_until_moving(folder, began, run)
        if run.returncode:
            raise LabError("the run failed.")
        summary = json.loads((folder / "run" / "summary.json").read_text(encoding="utf-8"))
    return moving, summary["timing"]["deadline_misses"], summary["service"]["steps"]


def main() -> None:
    """Time the main job under both estimators.

    Example: python -m benchmarks.main_job
    """
    runs = [real_time(settings) for settings in SETTINGS.values()]
    starts = " | ".join(f"{moving:.2f}" for moving, _, _ in runs)
    misses = " | ".join(f"{missed} of {steps}" for _, missed, steps in runs)
    print("| Measure | `paper` | `robust` | Target |\n|---|---|---|---|")
    print(f"| Command to moving car, s | {starts} | ≤ {LONGEST_START} |")
    print(f"| Deadlines missed | {misses} | 0 |")
    if any(missed or moving > LONGEST_START for moving, missed, _ in runs):
        raise LabError("the main job missed a target.")


if __name__ == "__main__":
    run_command(main)
