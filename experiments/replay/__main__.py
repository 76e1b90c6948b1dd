"""`python -m experiments.replay`: what a recorded run would have estimated and paid under other settings."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import InventoryOption, run_command, say


def main(
    recording: Annotated[Path, typer.Argument(metavar="RUN", show_default=False)],
    selector: Annotated[
        str | None, typer.Option(metavar="S", help="certified, paper, exact, … or FILE.py:NAME")
    ] = None,
    estimator: Annotated[str | None, typer.Option(metavar="E", help="paper, robust or FILE.py:NAME.")] = None,
    level: Annotated[
        str | None, typer.Option(metavar="N", help="For every request: a level, or a box [x,y,ψ,v].")
    ] = None,
    prices: Annotated[
        list[str] | None,
        typer.Option("--price", metavar="NAME=COST", help="A sensor's price throughout; may be repeated."),
    ] = None,
    noise: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Figures for robust, from calibration.noise.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: runs/<time>-<name>-replay.")
    ] = None,
    inventory: InventoryOption = None,
    certificate: Annotated[str | None, typer.Option(metavar="C", help="ellipsoid or tight.")] = None,
    model: Annotated[str | None, typer.Option(metavar="M", help="A motion model, or FILE.py:NAME.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of the method, such as p; may be repeated."),
    ] = None,
) -> None:
    """Feed a run's readings and offers through the estimator and the service again, and report on that.

    The cars keep their recorded paths, and an answer that missed its deadline misses it again.

    Example: python -m experiments.replay runs/monday --selector all --price rsu1=0.5 --set p=0.99
    """
    from experiments.replay.changes import read_changes
    from experiments.replay.host import record_replay
    from experiments.storage.recorded_run import Run

    run = Run(recording)
    changes = read_changes(
        run.manifest,
        selector=selector,
        estimator=estimator,
        level=level,
        prices=prices or (),
        noise=noise,
        inventory=inventory,
        certificate=certificate,
        model=model,
        run=run.folder,
        settings=settings or (),
    )
    folder = record_replay(run, changes, out)

    from experiments.running.terminal import conclude

    summary = conclude(folder)
    if run.ended.status == "aborted":
        say(f"warning: the replay ends early, as the run did: {run.ended.reason}")
    noticed = [notice["text"] for notice in summary["notices"] if notice["kind"] in ("warning", "refused")]
    for warning in dict.fromkeys(text for text in noticed if text not in summary["warnings"]):
        say(f"warning: {warning}")


if __name__ == "__main__":
    run_command(main)
