"""A run in the terminal: its progress while it lasts, and a short table when it is over."""

from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn
from rich.table import Table
from rich.text import Text

from experiments.analysis.summary import phases_shown
from experiments.report import write_report
from experiments.running.carry_out import Watcher
from experiments.running.director import Director
from experiments.running.lab_connection import Connection
from experiments.storage.run_folder import REPORT
from testbed.cli import say
from testbed.recording.record_kinds import Notice
from testbed.schema.plan import Plan
from testbed.schema.triggers import in_order

LONG_WAIT = 4.0  # after which a log also says what the run is waiting for


class Display(Watcher):
    """A progress bar on a terminal, and a line for each phase in a log."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar = Progress(
            SpinnerColumn(),
            BarColumn(20),
            TextColumn("{task.completed:4.1f}/{task.total:g} s"),
            TextColumn("{task.description}", markup=False),
            console=self._console,
            auto_refresh=False,
            transient=True,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("starting", total=plan.duration)
        self._said = ""

    def __enter__(self) -> "Display":
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.live.stop()

    def connected(self, connection: Connection, plan: Plan) -> None:
        where = "the deployed agents" if connection.deployed else "a virtual lab of its own"
        self._console.print(f"Running {plan.name} for {plan.duration:g} s on {where}. Ctrl-C stops the cars.")

    def progress(self, director: Director, now: float) -> None:
        elapsed = 0.0 if director.start is None else min(max(now - director.start, 0.0), self._plan.duration)
        text: str = director.stage
        since = 0.0  # in lockstep, seconds of the scenario pass between two calls
        if director.stage == "preparing":
            needs = director.waiting(now)
            text = "; ".join(f"{name} waits for {need}" for name, need in needs.items())
        elif director.stage == "running":
            events = in_order(self._plan.events, director.reactions.phases)
            if begun := [event for event in events if event.phase and event.at <= elapsed]:
                text, since = f"phase {begun[-1].phase}", begun[-1].at
        self._bar.update(self._task, completed=elapsed, description=text, refresh=True)
        worth_a_line = director.stage == "running" or (director.stage == "preparing" and now > LONG_WAIT)
        if self._bar.disable and worth_a_line and text != self._said:
            self._said = text
            self._console.print(f"{since:5.1f} s  {text}")

    def notice(self, notice: Notice) -> None:
        if notice.kind == "alarm":
            self._console.bell()
            self._console.print(f"ALARM: {notice.text}!", style="bold white on red")
        elif notice.kind != "safety":  # that one ends the run, and is then given as the reason
            about = f"a message from {notice.agent} was refused: " if notice.kind == "refused" else ""
            self._console.print(f"warning: {about}{notice.text}", style="yellow")


def conclude(folder: Path) -> dict[str, Any]:
    """Write a run's summary and report, show the figures and any warnings, and give the summary."""
    summary = write_report(folder)
    _print_phases(summary)
    if (tuned := summary["service"]["tuned_onboard_rmse"]["position"]) is not None:
        print(f"Served steps, onboard only, the paper's filter with the lab's fitted Q: RMSE {tuned:.3f} m")
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    print(f"Report: {folder / REPORT}")
    return summary


def _print_phases(summary: dict[str, Any]) -> None:
    """Position error, coverage and cost, by phase."""
    table = Table(box=None, pad_edge=False)
    table.add_column("phase")
    for title in ("steps", "RMSE m", "onboard m", "within k", "within k*", "level met", "cost/step"):
        table.add_column(title, justify="right")
    for name, phase in phases_shown(summary):
        figures = [
            *((phase[key]["position"], ".3f") for key in ("rmse", "onboard_rmse")),
            *((phase[key]["position"], ".1%") for key in ("within_requested", "within_certified")),
            (phase["level_met"], ".1%"),
            (phase["cost_per_step"], ".2f"),
        ]
        cells = ("-" if value is None else format(value, style) for value, style in figures)
        table.add_row(Text(name), str(phase["steps"]), *cells)
    console = Console()
    console.width = max(console.width, 100)
    console.print(table)
