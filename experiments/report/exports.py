"""A run's numbers in the forms that papers and other tools take: LaTeX, CSV and TUM."""

from pathlib import Path

import numpy as np

from experiments.analysis.steps import Steps
from experiments.report.escape import csv_text
from experiments.report.subject import Subject
from experiments.report.tables import phase_table
from experiments.storage.recorded_run import Array
from experiments.storage.run_folder import write_whole
from experiments.trajectories import Trajectory, write_tum
from testbed.schema.plan import AXES

EXPORTS = "export"


def export_run(subject: Subject, folder: Path) -> None:
    """Write `summary.tex`, `series.csv`, and three TUM files for each target."""
    write_whole(folder / "summary.tex", phase_table(subject.summary).latex().encode())
    write_whole(folder / "series.csv", _series(subject.steps, list(subject.summary["ledger"])).encode())
    for target, steps in subject.targets.items():
        for kind, states in (
            ("truth", steps.truth),
            ("estimate", steps.estimate),
            ("onboard", steps.onboard),
        ):
            write_tum(folder / f"{subject.stems[target]}_{kind}.tum", _trajectory(steps.time, states))


def _series(steps: Steps, sensors: list[str]) -> str:
    """A row for each step, with the truth interpolated to its time."""
    states = {"truth": steps.truth, "estimate": steps.estimate, "onboard": steps.onboard}
    states |= {"error": steps.error, "certified": steps.certified, "requested": steps.requested}
    columns = {
        "time": steps.time.tolist(),
        "target": steps.target.tolist(),
        "phase": steps.phase.tolist(),
        **{
            f"{kind}_{axis}": rows[:, i].tolist()
            for kind, rows in states.items()
            for i, axis in enumerate(AXES)
        },
        "nees": steps.nees.tolist(),
        "missed": steps.missed.astype(int).tolist(),
        "offers": steps.offers.astype(int).tolist(),
        "cost": steps.cost.tolist(),
        **{f"paid_{name}": [e.payments.get(name, 0.0) for e in steps.records] for name in sensors},
    }
    return csv_text([list(columns), *zip(*columns.values(), strict=True)])


def _trajectory(times: Array, states: Array) -> Trajectory:
    x, y, heading, zero = *states[:, :3].T, np.zeros(len(times))
    quaternions = np.column_stack([zero, zero, np.sin(heading / 2), np.cos(heading / 2)])
    return Trajectory(times, np.column_stack([x, y, zero]), None if np.isnan(heading).all() else quaternions)
