"""`python -m experiments.logs`: the real service on your own recorded data, written as an ordinary run."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import run_command
from testbed.errors import LabError


def main(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A YAML file that names the logs.")],
    estimator: Annotated[
        str | None, typer.Option(metavar="E", help="robust (the default), paper or FILE.py:NAME.")
    ] = None,
    selector: Annotated[str | None, typer.Option(metavar="S", help="certified (the default), all, …")] = None,
    level: Annotated[str | None, typer.Option(metavar="N", help="A level, or a box [x,y,ψ,v].")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of an emulated GPS.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change any key; may be repeated.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: runs/<time>-<name>.")] = None,
) -> None:
    """Serve one vehicle from its logged odometry and other sensors' logged positions or ranges.

    The logs are tables or ROS bags; docs/logs.md describes the file.

    Example: python -m experiments.logs drive.yaml --selector all --set position.noise=1
    """
    from experiments.logs.own_logs import record_logs
    from experiments.running.terminal import conclude

    flags = {"estimator": estimator, "selector": selector, "level": level, "seed": seed}
    typed = [*(settings or ()), *(f"{key}={value}" for key, value in flags.items() if value is not None)]
    if reason := conclude(record_logs(file, typed, out))["reason"]:
        raise LabError(f"the run was aborted: {reason}")


if __name__ == "__main__":
    run_command(main)
