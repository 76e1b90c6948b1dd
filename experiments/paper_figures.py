"""`python -m experiments.paper_figures`: the paper's Figures 2 and 3, for three selectors."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import run_command, say
from testbed.errors import LabError

SELECTORS = ("paper", "exact", "certified")


def main(
    seed: Annotated[int, typer.Option(metavar="N", help="Of the noise, which all three runs share.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: runs/<time>-paper_figures.")
    ] = None,
) -> None:
    """Run paper_simulation under the paper, exact and certified selectors, and draw the paper's Figures 2
    and 3 with a table of cost, level met, coverage and selection time.

    Example: python -m experiments.paper_figures --out figures
    """
    from experiments.planning.fit_to_lab import make_plan
    from experiments.planning.scenario import read_scenario
    from experiments.report.paper import PAGE, write_paper_figures
    from experiments.running.carry_out import record_run
    from experiments.storage.run_folder import new_folder
    from testbed.lab.opening import TEMPLATE, open_lab

    lab = open_lab(TEMPLATE / "inventory.yaml", "virtual")  # the simulation brings its own sensors
    sources = {
        name: read_scenario("paper_simulation", [f"selector={name}", f"seed={seed}"]) for name in SELECTORS
    }
    folder = new_folder(out, "paper_figures")
    runs = {name: new_folder(folder / name, name) for name in SELECTORS}
    for name, source in sources.items():
        say(f"Running paper_simulation with the {name} selector.")
        _, ended = record_run(lab, make_plan(lab, source), runs[name], scenario=source.scenario)
        if ended.status == "aborted":
            raise LabError(f"the run in {runs[name]} was aborted: {ended.reason}.")
    print(write_paper_figures(runs, folder).text())
    print(f"Report: {folder / PAGE}")


if __name__ == "__main__":
    run_command(main)
