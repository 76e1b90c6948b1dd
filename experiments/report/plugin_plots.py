"""What a run's plug-ins recorded of their own, over time."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from experiments.analysis.plugin_values import plugin_series
from experiments.report.escape import one_line
from experiments.report.page import Block, Plot
from experiments.report.style import BLUE, legend, new_figure, styled
from experiments.report.subject import Subject
from experiments.report.time_axis import LEFT, line, mark_time
from experiments.storage.recorded_run import Array

MOST_PANELS = 12
_BACKING = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.8}


def recorded(subject: Subject) -> Iterator[Block]:
    """The report's section, which is empty if nothing was recorded."""
    if series := plugin_series(subject.run):
        shown = dict(list(series.items())[:MOST_PANELS])
        more = f" The summary has all {len(series)}." if len(series) > len(shown) else ""
        yield Plot("recorded", _panels(subject, shown), f"What plug-ins passed to context.record.{more}")


@styled
def _panels(subject: Subject, series: dict[str, Array]) -> Figure:
    figure, stack = new_figure(0.95 + 0.9 * len(series), len(series), left=LEFT, top=0.5, hspace=0.18)
    for axes, (name, rows) in zip(stack, series.items(), strict=True):
        line(axes, rows[:, 0], rows[:, 1], color=BLUE, linewidth=0.8)
        axes.margins(y=0.3)
        axes.text(0.01, 1.0, one_line(name, 60), transform=axes.transAxes, va="top", bbox=_BACKING)
        axes.grid(axis="y")
    if marks := mark_time(subject, stack):
        legend(figure, marks)
    return figure
