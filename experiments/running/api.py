"""`experiments.run` for scripts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any


def run_experiment(
    scenario: str | Path,
    settings: Sequence[str] = (),
    *,
    fast: bool = False,
    inventory: str | Path | None = None,
    backend: str | None = None,
    out: str | Path | None = None,
) -> dict[str, Any]:
    """Run a shipped scenario or a file, write its folder, and give its summary, also if it was aborted.

    `settings` are what `--set` takes, such as "speed=1.5"; the other arguments are the command's flags.
    """
    from experiments.planning.fit_to_lab import make_plan
    from experiments.planning.own_lab import lab_for
    from experiments.planning.scenario import read_scenario
    from experiments.report import write_report
    from experiments.running.carry_out import record_run
    from experiments.running.interruption import latching

    source = read_scenario(scenario, settings)
    lab = lab_for(source, inventory, backend)
    folder = None if out is None else Path(out)
    with latching(lab):
        return write_report(
            record_run(lab, make_plan(lab, source), folder, fast=fast, scenario=source.scenario)[0]
        )
