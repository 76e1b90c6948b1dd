"""The same sweep with one worker and with two, timed as whole commands, start-up and report included.

python -m benchmarks.sweep [--seeds N]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.sweep.results import RUNS_CSV

TARGET = 1.6
SWEEP = ["degrade_gps", "--vary", "selector=certified,all", "--vary", "level=1,3"]


def timed_sweep(workers: int, seeds: int) -> tuple[float, list[str]]:
    """The seconds that it took, and its results, a line a run."""
    with tempfile.TemporaryDirectory() as scratch:
        flags = ["--seeds", str(seeds), "--workers", str(workers), "--out", "out"]
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "experiments.sweep", *SWEEP, *flags],
            cwd=scratch,
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - began
        if done.returncode:
            sys.exit(done.stderr)
        return seconds, Path(scratch, "out", RUNS_CSV).read_text(encoding="utf-8").splitlines()[1:]


def main() -> None:
    """Print the table. Exit with 1 if the results differ."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = parser.parse_args().seeds
    (one, alone), (two, shared) = (timed_sweep(workers, seeds) for workers in (1, 2))
    if alone != shared:
        sys.exit("The results depend on the number of workers.")
    verdict = "met" if one / two >= TARGET else "missed"
    print("| Runs of degrade_gps | One worker, s | Two workers, s | Speed-up | Target |")
    print("|---:|---:|---:|---:|---|")
    print(f"| {len(alone)} | {one:.1f} | {two:.1f} | {one / two:.2f} × | {TARGET} ×, {verdict} |")


if __name__ == "__main__":
    main()
