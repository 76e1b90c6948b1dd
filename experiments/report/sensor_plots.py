"""Which sensor was bought when, and how good its measurements were."""

from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from experiments.report.escape import one_line
from experiments.report.style import BLUE, GREEN, GREY, INK, ORANGE, PALE, legend, new_figure, styled
from experiments.report.subject import Subject
from experiments.report.time_axis import LEFT, bars, label_rows, line, mark_time, scale, stretches, swatch


@styled
def purchases(subject: Subject, target: str) -> Figure:
    """A row for each sensor: when it offered, was bought and was rejected."""
    steps, dt = subject.targets[target], subject.plan.dt
    sensors = [name for name in subject.colours if name != target]
    figure, (axes,) = new_figure(1.0 + 0.21 * len(sensors), left=LEFT, top=0.5)
    entries: dict[str, Artist] = {"on offer": swatch(PALE), "bought (in its own colour)": swatch(GREY)}
    for row, name in enumerate(sensors):
        bars(axes, row, stretches(steps.time, steps.naming(name, "offered"), dt), PALE)
        bars(axes, row, stretches(steps.time, steps.naming(name, "payments"), dt), subject.colours[name])
        if rejected := stretches(steps.time, steps.naming(name, "rejected"), dt):
            bars(axes, row, rejected, INK, width=2.5)
            entries["rejected"] = swatch(INK)
    label_rows(axes, sensors)
    legend(figure, entries | mark_time(subject, [axes], target))
    return figure


@styled
def residuals(subject: Subject) -> Figure:
    """Each sensor's offered position or range less the true one, within the spread that it declared."""
    count = len(subject.residuals)
    figure, stack = new_figure(0.95 + 0.8 * count, count, left=LEFT, top=0.5, hspace=0.18)
    entries: dict[str, Artist] = {}
    for axes, (name, offers) in zip(stack, subject.residuals.items(), strict=True):
        x, y, spread = offers.residual.real, offers.residual.imag, 2 * np.sqrt(offers.variance)
        draw = partial(line, axes, offers.time, pause=max(0.5, subject.end / 100), linewidth=0.5)
        if offers.ranged:
            entries["range residual (m)"] = draw(x, color=GREEN)
        else:
            entries["x residual (m)"] = draw(x, color=BLUE)
            entries["y residual (m)"] = draw(y, color=ORANGE, alpha=0.85)
        entries["declared ±2σ"] = draw(spread, color=INK)
        draw(-spread, color=INK)
        sizes = np.abs([x, y, spread])
        reach = min(1.1 * np.nanmax(sizes), 2.5 * np.nanpercentile(sizes, 98))
        axes.set_ylim(top=reach)
        scale(axes, one_line(name, 13), bottom=-reach)
    legend(figure, entries | mark_time(subject, stack))
    return figure
