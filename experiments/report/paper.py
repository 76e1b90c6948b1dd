"""The paper's Figures 2 and 3, from runs of its simulation that differ only in their selector."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from experiments.report.error_plots import ONBOARD, REQUESTED, error_stack, label_error_stack
from experiments.report.page import Page, Plot, Section, Table, number, percent
from experiments.report.style import BLUE, GREEN, ORANGE, RED, SKY, legend, new_figure, styled
from experiments.report.subject import Subject
from experiments.report.tables import coverage_cell
from experiments.report.time_axis import LEFT, bars, binned, label_rows, line, mark_time, stretches, swatch
from experiments.storage.recorded_run import Array, Run
from experiments.storage.run_folder import SUMMARY, write_json, write_whole
from smc.messages import MessageA, MessageC
from smc.problem import Pick, Problem
from smc.selection import find_selector
from smc.service import Service
from testbed.bus.routes import CENTER

PAGE = "figures.html"
PASSES = 3
_LOOKS = ((BLUE, "-"), (SKY, (0, (3, 1))), (GREEN, (0, (5, 1, 1, 1))))
_COST_WINDOW = 10  # steps


def write_paper_figures(runs: Mapping[str, Path], out: Path) -> Table:
    """Write the page, both figures as PDF and the table as LaTeX, from each selector's run."""
    subjects = {name: Subject(folder) for name, folder in runs.items()}
    for subject in subjects.values():
        write_json(subject.run.folder / SUMMARY, subject.summary)
    table = _table(subjects)
    outcomes = ", ".join(
        f"{percent(block['level_met'])} with {name} (cost {number(block['cost_per_step'], 2)} a step)"
        for name, block in ((name, subject.summary["service"]) for name, subject in subjects.items())
    )
    second = (
        "Errors on onboard sensors alone and under each selector, with the requested bounds. The cost is "
        f"drawn faintly for each step, and in full as its mean over {_COST_WINDOW} steps."
    )
    third = "The sensors that each selector bought, coloured by what they measure."
    sections = [
        Section("Selectors", [table]),
        Section("Figure 2", [Plot("figure2", _errors(subjects), second)]),
        Section("Figure 3", [Plot("figure3", _purchases(subjects), third)]),
    ]
    page = Page(
        "The simulation of arXiv:2605.16801, §5.1",
        f"On the virtual backend and the same noise, the level was met on this share of steps: {outcomes}.",
        sections,
        tags=[f"seed {next(iter(subjects.values())).plan.seed}", "the path, speed and levels are ours"],
    )
    page.write(out / PAGE)
    page.write_figures(out)
    write_whole(out / "table.tex", table.latex().encode())
    return table


def selection_times(folder: Path) -> Array:
    """Seconds that the run's selector takes on each recorded problem: the best of a few passes."""
    run = Run(folder, [MessageA, MessageC])
    return np.asarray(np.min([_timed_pass(run) for _ in range(PASSES)], axis=0))


def _timed_pass(run: Run) -> list[float]:
    plan, durations = run.plan, []
    selector = find_selector(plan.selector)

    def timed(problem: Problem) -> Pick | Iterable[int]:
        began = time.perf_counter()
        pick = selector(problem)
        durations.append(time.perf_counter() - began)
        return pick

    service = Service(plan.levels, selector=timed, estimator=plan.estimator, p=plan.p, figures=plan.figures)
    for agent, now, message in run.records:
        if agent == CENTER and isinstance(message, MessageC):
            service.offer(message, now)
        elif agent == CENTER and isinstance(message, MessageA):
            service.serve(message, now)
    return durations


def _table(subjects: Mapping[str, Subject]) -> Table:
    rows = []
    for name, subject in subjects.items():
        block, times = subject.summary["service"], 1000 * selection_times(subject.run.folder)
        rows.append(
            [
                name,
                number(block["cost_per_step"], 2),
                percent(block["level_met"]),
                percent(block["within_requested"]["all"]),
                coverage_cell(block, "all", subject.plan.p),
                number(block["rmse"]["position"]),
                number(times.mean()),
                number(times.max()),
            ]
        )
    return Table(
        ["Selector", "Cost/step", "Level met", "Within k", "Within k*", "RMSE (m)", "Mean (ms)", "Max (ms)"],
        rows,
        "Coverage is over all four axes, and RMSE is of position. The last two columns are the selector's "
        f"time on this machine, on each recorded problem, as the best of {PASSES} passes. The paper selector "
        "is Algorithm 2 as printed.",
    )


@styled
def _errors(subjects: Mapping[str, Subject]) -> Figure:
    figure, stack = error_stack(6.6)
    first = next(iter(subjects.values()))
    times, entries = first.steps.time, dict[str, Artist]()
    for axis, axes in enumerate(stack[:4]):
        entries["onboard only"] = line(axes, times, np.abs(first.steps.onboard_error[:, axis]), **ONBOARD)
        entries["requested bound k"] = line(axes, times, first.steps.requested[:, axis], **REQUESTED)
    for (name, subject), (colour, dashes) in zip(subjects.items(), _LOOKS, strict=True):
        steps = subject.steps
        for axes, error in zip(stack, np.abs(steps.error).T, strict=False):
            line(axes, steps.time, error, color=colour, linestyle=dashes, linewidth=0.8)
        line(stack[4], steps.time, steps.cost, color=colour, linewidth=0.4, alpha=0.3, drawstyle="steps-post")
        means = binned(steps.time, steps.cost, _COST_WINDOW)
        entries[name] = line(stack[4], *means, color=colour, linestyle=dashes, linewidth=1.3, zorder=3)
    label_error_stack(stack)
    legend(figure, entries | mark_time(first, stack))
    return figure


@styled
def _purchases(subjects: Mapping[str, Subject]) -> Figure:
    first = next(iter(subjects.values()))
    sensors = list((first.plan.ideal_sensors or {}).items())[::-1]  # the paper has RSU 1 at the bottom
    kinds = {name: ", ".join(sensor.measures) for name, sensor in sensors}
    colours = dict(zip(sorted(set(kinds.values())), (GREEN, BLUE, RED, ORANGE), strict=False))
    figure, stack = new_figure(0.95 + 1.6 * len(subjects), len(subjects), left=LEFT, top=0.5, hspace=0.1)
    for axes, (selector, subject) in zip(stack, subjects.items(), strict=True):
        steps = subject.steps
        for row, (name, kind) in enumerate(kinds.items()):
            bought = stretches(steps.time, steps.naming(name, "payments"), subject.plan.dt)
            bars(axes, row, bought, colours[kind], width=7)
        label_rows(axes, list(kinds))
        axes.set_ylabel(selector, fontweight="bold")
        axes.grid(axis="y")
    entries: dict[str, Artist] = {f"measures {kind}": swatch(colour) for kind, colour in colours.items()}
    legend(figure, entries | mark_time(first, stack))
    return figure
