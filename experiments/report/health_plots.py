"""How the run itself went: faults and stops, the timing budget and the clocks."""

import math
from collections import defaultdict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from experiments.analysis.incidents import faults
from experiments.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    colours,
    legend,
    new_figure,
    styled,
    thinned,
)
from experiments.report.subject import Subject
from experiments.report.time_axis import LEFT, bars, label_rows, line, mark_time, scale, stretches, swatch
from testbed.recording.record_kinds import Health, Served

_KINDS = {"service": BLUE, "scripted fault": ORANGE, "no answer or no truth": GREY}


@styled
def timeline(subject: Subject) -> Figure | None:
    """Service sessions, faults and gaps, a row each; None if there were none."""
    rows: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    service, scripted, missing = _KINDS
    for name, steps in subject.targets.items():
        rows[f"{name} service", service] = stretches(steps.time, steps.in_service, subject.plan.dt)
        rows[f"{name} missed B", missing] = stretches(steps.time, steps.missed, subject.plan.dt)
        rows[f"{name} no truth", missing] = stretches(
            steps.time, np.isnan(steps.truth[:, 0]), subject.plan.dt
        )
    for kind, spans in ((scripted, faults(subject.run)), (missing, subject.gaps)):
        for span in spans:
            rows[f"{span.device} {span.part}", kind].append((span.start, span.end))
    if not (rows := {key: times for key, times in rows.items() if times}):
        return None
    figure, (axes,) = new_figure(1.0 + 0.21 * len(rows), left=LEFT, top=0.5)
    for row, ((_, kind), times) in enumerate(rows.items()):
        bars(axes, row, times, _KINDS[kind])
    label_rows(axes, [label for label, _ in rows])
    entries: dict[str, Artist] = {kind: swatch(_KINDS[kind]) for _, kind in rows}
    legend(figure, entries | mark_time(subject, [axes]))
    return figure


@styled
def budget(subject: Subject) -> Figure:
    """Each round trip and selection, against the length of a step."""
    figure, (axes,) = new_figure(2.3, left=LEFT, top=0.5)
    steps, deadline = subject.steps, 1000 * subject.plan.dt
    order = np.argsort(steps.time, kind="stable")
    trips = np.array([estimate.round_trip or np.nan for estimate in steps.records[order]])
    served = np.reshape([(t - subject.run.start, s.duration) for _, t, s in subject.run.of(Served)], (-1, 2))
    entries: dict[str, Artist] = {
        "A→B round trip": line(axes, steps.time[order], 1000 * trips, color=BLUE, linewidth=0.7),
        "selection": line(axes, served[:, 0], 1000 * served[:, 1], color=GREEN, linewidth=0.7),
        f"deadline, {deadline:g} ms": axes.axhline(deadline, color=INK),
    }
    if len(missed := np.sort(steps.time[steps.missed])):
        marks = thinned(missed, np.full(len(missed), deadline))
        entries["missed"] = axes.plot(*marks, "x", color=RED)[0]
    axes.set_ylim(top=2 * deadline)
    scale(axes, "time taken (ms)", bottom=deadline / 1000)
    axes.set_yscale("log")
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:g}")
    legend(figure, entries | mark_time(subject, [axes]))
    return figure


@styled
def clocks(subject: Subject) -> Figure | None:
    """How unsure each agent was of the common timeline; None if no clock was measured."""
    worst: dict[str, dict[int, float]] = defaultdict(dict)
    for agent, time, health in subject.run.of(Health):
        if 0 <= (second := math.floor(time - subject.run.start)) < subject.end:
            worst[agent][second] = max(worst[agent].get(second, 0.0), 1000 * health.clock_uncertainty)
    if not worst:
        return None
    figure, (axes,) = new_figure(2.0, left=LEFT, top=0.6)
    entries: dict[str, Artist] = {}
    for index, (agent, colour) in enumerate(colours(sorted(worst)).items()):
        seconds, values = np.transpose(list(worst[agent].items()))
        dashes = ("-", "--", ":")[index % 3]
        entries[agent] = line(axes, seconds + 0.5, values, color=colour, linestyle=dashes)
    scale(axes, "clock\nuncertainty (ms)")
    legend(figure, entries | mark_time(subject, [axes]), columns=7)
    return figure
