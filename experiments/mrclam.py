"""`python -m experiments.mrclam`: the real service on real robots' logs, written as an ordinary run."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import run_command
from testbed.errors import LabError


def main(
    data: Annotated[Path, typer.Argument(metavar="DIR", help="One unpacked MRCLAM recording.")],
    robot: Annotated[int | None, typer.Option(metavar="N", help="Default: each of the five in turn.")] = None,
    estimator: Annotated[str, typer.Option(metavar="E", help="paper or robust.")] = "robust",
    selector: Annotated[str, typer.Option(metavar="S", help="all, certified, paper, …")] = "all",
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the emulated onboard noise.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: runs/<time>-mrclam.")] = None,
    gps_trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A receiver's logged error, in place of white noise.")
    ] = None,
    level: Annotated[str, typer.Option(metavar="N", help="A level, or a box [x,y,ψ,v].")] = "2",
    certificate: Annotated[str, typer.Option(metavar="C", help="ellipsoid or tight.")] = "ellipsoid",
) -> None:
    """Serve the robots of the UTIAS MRCLAM data set from one another's camera sightings.

    Example: python -m experiments.mrclam MRCLAM_Dataset6 --robot 1 --estimator paper
    """
    from experiments.logs.mrclam_recording import record_mrclam
    from experiments.running.terminal import conclude

    folder = record_mrclam(data, robot, estimator, selector, seed, out, gps_trace, level, certificate)
    if reason := conclude(folder)["reason"]:
        raise LabError(f"the run was aborted: {reason}")


if __name__ == "__main__":
    run_command(main)
