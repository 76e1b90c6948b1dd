"""`python -m experiments.report`: report on a run, compare several, or compare two trajectories."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from experiments.report import write_report
from testbed.cli import run_command, say
from testbed.errors import InputError

_ALIGNMENTS: dict[str, Literal["none", "se3"]] = {"none": "none", "se3": "se3"}


def main(
    runs: Annotated[list[Path] | None, typer.Argument(metavar="RUN...", show_default=False)] = None,
    export: Annotated[bool, typer.Option("--export", help="Also write PDF, LaTeX, CSV and TUM.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: the run's folder, or ./comparison.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(metavar="F", help="TUM, CSV or a Motive export.")] = None,
    estimate: Annotated[Path | None, typer.Option(metavar="F", help="Likewise; judged by --truth.")] = None,
    body: Annotated[str | None, typer.Option(metavar="NAME", help="In a Motive export.")] = None,
    up_axis: Annotated[str | None, typer.Option(metavar="y|z", help="Of a Motive export; default y.")] = None,
    align: Annotated[str | None, typer.Option(metavar="none|se3", help="Default: none.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Write a run's summary.json and report.html afresh from its recording, or compare several runs, or
    give the position error of any trajectory against another.

    \b
    Examples: python -m experiments.report runs/20260301-101500-degrade_gps --export
              python -m experiments.report runs/* --out comparison
              python -m experiments.report --truth take.csv --body car --estimate slam.tum --align se3
    """
    if truth or estimate:
        if runs or export or out:
            raise InputError("--truth and --estimate compare two files; give no run, --export or --out too.")
        if not (truth and estimate):
            raise InputError(
                f"give {'--estimate' if truth else '--truth'} too: a comparison needs both files."
            )
        _trajectories(truth, estimate, body, up_axis, align or "none", as_json)
    elif not runs:
        raise InputError("name a run's folder, such as one in runs/, or give --truth and --estimate.")
    elif body or up_axis or align:
        raise InputError("--body, --up-axis and --align go with --truth and --estimate, not with a run.")
    elif len({run.resolve() for run in runs}) == 1:
        _one_run(runs[0], out, export, as_json)
    elif as_json:
        raise InputError("--json prints one run's summary; name one run, or leave it out to compare several.")
    else:
        _several_runs(runs, out or Path("comparison"), export)


def _one_run(run: Path, out: Path | None, export: bool, as_json: bool) -> None:
    from experiments.report.escape import one_line
    from experiments.report.tables import phase_table
    from experiments.report.verdict import verdict
    from experiments.storage.run_folder import REPORT

    summary = write_report(run, out, export=export)
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    if as_json:
        print(json.dumps(summary))
        return
    print(one_line(verdict(summary)[0]).replace("\u00a0", " "), phase_table(summary).text(), sep="\n")
    _say_where((out or (run if run.is_dir() else run.parent)) / REPORT, export)


def _several_runs(runs: list[Path], out: Path, export: bool) -> None:
    from experiments.report.comparison import COMPARISON, write_comparison

    table, warnings = write_comparison(runs, out, export)
    for warning in warnings:
        say(f"warning: {warning}")
    print(table.text())
    _say_where(out / COMPARISON, export)


def _say_where(report: Path, export: bool) -> None:
    from experiments.report.exports import EXPORTS

    if export:
        print(f"Exports: {report.parent / EXPORTS}")
    print(f"Report: {report}")


def _trajectories(
    truth: Path, estimate: Path, body: str | None, up_axis: str | None, align: str, as_json: bool
) -> None:
    from experiments.trajectories import compare, read_trajectory

    if align not in _ALIGNMENTS:
        raise InputError(f"--align {align}: choose none or se3.")
    true, estimated = (read_trajectory(path, body, up_axis) for path in (truth, estimate))
    result = compare(true, estimated, _ALIGNMENTS[align])
    figures = {"rmse": result.rmse, "mean": result.mean, "max": result.max}
    if as_json:
        print(json.dumps({"pairs": result.pairs, **figures}))
        return
    print(
        f"Position error at {result.pairs} of the estimate's {len(estimated.times)} poses, alignment {align}:"
    )
    for name, value in figures.items():
        print(f"{name:6}{value:.6f} m")


if __name__ == "__main__":
    run_command(main)
