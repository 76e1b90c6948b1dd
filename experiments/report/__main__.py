"""`python -m experiments.report`: report on a run, compare several, or compare two trajectories."""

import json
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import typer

from testbed.cli import run_command, say
from testbed.errors import InputError

_ALIGNMENTS: dict[str, Literal["none", "se3"]] = {"none": "none", "se3": "se3"}


def main(
    runs: Annotated[list[Path] | None, typer.Argument(metavar="RUN...", show_default=False)] = None,
    export: Annotated[bool, typer.Option("--export", help="Also write PDF, LaTeX, CSV and TUM.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: the run's folder, or ./comparison.")
    ] = None,
    ros_bag: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the run as a ROS 2 bag, in a new folder.")
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="F", help="TUM, KITTI, CSV, a Motive or Vicon export, or a ROS bag."),
    ] = None,
    estimate: Annotated[Path | None, typer.Option(metavar="F", help="Likewise; judged by --truth.")] = None,
    truth_topic: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="In a bag with several; /tf:FRAME for a transform.")
    ] = None,
    estimate_topic: Annotated[str | None, typer.Option(metavar="TOPIC", help="Likewise.")] = None,
    msg: Annotated[
        list[Path] | None,
        typer.Option(metavar="F", help="The .msg file of a type that a bag lacks; may be repeated."),
    ] = None,
    body: Annotated[str | None, typer.Option(metavar="NAME", help="In a Motive or Vicon export.")] = None,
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
              python -m experiments.report --truth bag --truth-topic /car/pose --estimate slam.tum
    """
    if truth or estimate:
        if runs or export or out or ros_bag:
            raise InputError(
                "--truth and --estimate compare two files; give no run, --export, --out or --ros-bag too."
            )
        if not (truth and estimate):
            raise InputError(
                f"give {'--estimate' if truth else '--truth'} too: a comparison needs both files."
            )
        sources = (truth, truth_topic), (estimate, estimate_topic)
        _trajectories(sources, msg or [], body, up_axis, align or "none", as_json)
    elif not runs:
        raise InputError("name a run's folder, such as one in runs/, or give --truth and --estimate.")
    elif body or up_axis or align or truth_topic or estimate_topic or msg:
        raise InputError(
            "--body, --up-axis, --align, --msg and the topics go with --truth and --estimate, not with a run."
        )
    elif len({run.resolve() for run in runs}) == 1:
        _one_run(runs[0], out, export, as_json, ros_bag)
    elif ros_bag:
        raise InputError("--ros-bag writes one run's bag; name one run.")
    elif as_json:
        raise InputError("--json prints one run's summary; name one run, or leave it out to compare several.")
    else:
        _several_runs(runs, out or Path("comparison"), export)


def _one_run(run: Path, out: Path | None, export: bool, as_json: bool, ros_bag: Path | None) -> None:
    from experiments.report.escape import one_line
    from experiments.report.run_report import write_run_report
    from experiments.report.subject import Subject
    from experiments.report.tables import phase_table
    from experiments.report.verdict import verdict
    from experiments.storage.run_folder import REPORT

    subject = Subject(run)
    if ros_bag:
        from experiments.report.ros.bag import LAYOUT, write_bag

        write_bag(subject, ros_bag)
    written, summary = write_run_report(subject, out, export), subject.summary
    for warning in summary["warnings"]:
        if warning not in subject.run.warnings:  # those were given as it was opened
            say(f"warning: {warning}")
    if as_json:
        print(json.dumps(summary))
        return
    print(one_line(verdict(summary)[0]).replace("\u00a0", " "), phase_table(summary).text(), sep="\n")
    if ros_bag:
        print(f"Bag: {ros_bag}, with a layout for Lichtblick and Foxglove in {LAYOUT}")
    _say_where(written / REPORT, export)


def _several_runs(runs: list[Path], out: Path, export: bool) -> None:
    from experiments.report.comparison import COMPARISON, write_comparison

    tables, warnings = write_comparison(runs, out, export)
    for warning in warnings:
        say(f"warning: {warning}")
    print(tables[0].text())
    for table in tables[1:]:
        print(f"\n{textwrap.fill(table.caption, 110)}\n{table.text()}")
    _say_where(out / COMPARISON, export)


def _say_where(report: Path, export: bool) -> None:
    from experiments.report.exports import EXPORTS

    if export:
        print(f"Exports: {report.parent / EXPORTS}")
    print(f"Report: {report}")


def _trajectories(
    sources: Sequence[tuple[Path, str | None]],
    definitions: list[Path],
    body: str | None,
    up_axis: str | None,
    align: str,
    as_json: bool,
) -> None:
    from experiments.trajectories import compare, read_trajectory

    if align not in _ALIGNMENTS:
        raise InputError(f"--align {align}: choose none or se3.")
    true, estimated = (
        read_trajectory(path, body, up_axis, topic=topic, definitions=definitions) for path, topic in sources
    )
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
