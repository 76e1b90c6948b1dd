"""`python -m experiments.sweep`: run a scenario over a grid of values × seeds."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import BackendOption, InventoryOption, run_command
from testbed.errors import InputError


def main(
    name: Annotated[str, typer.Argument(metavar="NAME-or-FILE", show_default=False)],
    variations: Annotated[
        list[str] | None, typer.Option("--vary", metavar="KEY=A,B", help="Values to try; may be repeated.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs of each combination.")] = 5,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key in every run.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, in place of the local cores.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes (default: one a core).")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: runs/<time>-<name>-sweep. Name it to resume.")
    ] = None,
    inventory: InventoryOption = None,
    backend: BackendOption = None,
) -> None:
    """Run every combination of the values with each seed, and write results.csv and report.html.

    Runs are in lockstep; on bench and hardware they are in real time, one at a time.

    Example: python -m experiments.sweep degrade_gps --vary selector=paper,all --vary level=1,2,3 --seeds 9
    """
    from experiments.planning.own_lab import lab_for
    from experiments.planning.scenario import read_scenario
    from experiments.running.interruption import latching
    from experiments.storage.run_folder import new_folder
    from experiments.sweep.grid import plan_grid
    from experiments.sweep.sweeping import sweep

    lab = lab_for(read_scenario(name, settings or ()), inventory, backend)
    if scheduler is not None and workers is not None:
        raise InputError("--workers counts local processes, so it cannot go with --scheduler.")
    if lab.backend != "virtual" and (scheduler is not None or workers is not None):
        raise InputError(
            f"on {lab.backend} a sweep makes one run at a time. "
            "Leave out --scheduler and --workers, or add --backend virtual."
        )
    with latching(lab):
        grid = plan_grid(lab, name, variations or (), settings or (), seeds)
        sweep(lab, grid, out or new_folder(None, f"{grid.name}-sweep"), scheduler, workers)


if __name__ == "__main__":
    run_command(main)
