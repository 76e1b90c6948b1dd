"""The `paper` estimator beside `robust`: hard scenarios in lockstep, and real robots' logs."""

import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks import DATA
from experiments.analysis.summary import KINDS, summarize
from experiments.logs.mrclam_recording import record_mrclam
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import record_run
from experiments.storage.recorded_run import Run
from smc.estimator import ESTIMATORS
from testbed.cli import run_command, say
from testbed.lab.opening import TEMPLATE, open_lab

SCENARIOS = ("degrade_gps", "urban_gps", "fast_lap", "lossy_link", "faulty_rsu", "gps_outage")
TUNED = "paper, fitted Q"
TRACES = {"white GPS": None, "u-blox in Berlin": "ublox_berlin.csv", "Pixel 4 XL": "pixel4xl_0605.csv"}

Block = dict[str, Any]


def served(scenario: str, estimator: str, seed: int) -> Block:
    """The `service` block of one run."""
    lab = open_lab(TEMPLATE / "inventory.yaml")
    settings = [f"estimator={estimator.partition(',')[0]}", f"seed={seed}"]
    plan = make_plan(lab, read_scenario(scenario, settings))
    if estimator == TUNED:
        plan = make_plan(lab, read_scenario(scenario, [*settings, f"noise.process={plan.fitted_process}"]))
    with tempfile.TemporaryDirectory() as folder:
        summary = summarize(Run(record_run(lab, plan, Path(folder), fast=True)[0], KINDS))
    return {**summary["service"], "status": summary["status"]}


def observed(data: Path, estimator: str, trace: str | None) -> Block:
    """The `observed` block of MRCLAM, five robots pooled."""
    with tempfile.TemporaryDirectory() as folder:
        file = None if trace is None else DATA / "gnss" / trace
        summary = summarize(Run(record_mrclam(data, None, estimator, "all", 0, Path(folder), file), KINDS))
    return {**summary["observed"], "status": summary["status"]}


def row(name: str, estimator: str, blocks: list[Block]) -> str:
    """Means over the blocks, and the worst coverage among them."""
    coverage = [block["within_certified"]["position"] for block in blocks]
    worst = f" ({min(coverage):.1%})" if len(blocks) > 1 else ""
    aborted = sum(block["status"] != "completed" for block in blocks)
    cells = [
        name,
        re.sub(r"^\w+", r"`\g<0>`", estimator) + (f" ({aborted} aborted)" if aborted else ""),
        f"{fmean(coverage):.1%}{worst}",
        *(f"{fmean(b[key]['position'] for b in blocks):.3f}" for key in ("rmse", "onboard_rmse")),
        f"{fmean(max(b['certified_median']['x'], b['certified_median']['y']) for b in blocks):.3f}",
        f"{fmean(block['cost_per_step'] for block in blocks):.2f}",
    ]
    return f"| {' | '.join(cells)} |"


def main(seeds: int = 10) -> None:
    """Print coverage, error, the certified box and cost under both estimators.

    Example: python -m benchmarks.estimators
    """
    print("| Case | Estimator | Within k\\* (worst) | RMSE, m | Onboard, m | Median k\\*, m | Cost a step |")
    print("|---|---|---|---|---|---|---|")
    data = DATA / "mrclam6"
    with ProcessPoolExecutor() as pool:
        for scenario, estimator in product(SCENARIOS, ("paper", TUNED, "robust")):
            runs = [pool.submit(served, scenario, estimator, seed) for seed in range(seeds)]
            print(row(f"`{scenario}`", estimator, [run.result() for run in runs]), flush=True)
        if not data.is_dir():
            say(f"no MRCLAM recording at {data}; set TESTBED_DATA")
            return
        cases = {
            (name, estimator): pool.submit(observed, data, estimator, TRACES[name])
            for name, estimator in product(TRACES, ESTIMATORS)
        }
        for (name, estimator), case in cases.items():
            print(row(f"MRCLAM set 6, {name}", estimator, [case.result()]), flush=True)


if __name__ == "__main__":
    run_command(main)
