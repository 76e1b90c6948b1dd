"""The time axis that plots share: phases, gaps and stops stand at the same place on each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from experiments.report.escape import one_line
from experiments.report.style import GREY, INK, MOST_POINTS, PALE, RED, thinned
from experiments.report.subject import Subject
from experiments.storage.recorded_run import Array

LEFT = 1.0  # inches; the same in every figure, so that they line up on the page
_CHARACTERS = 100  # that fit along the axis
_GAP: dict[str, Any] = {"facecolor": "#F3F4F6", "edgecolor": "#C4C9D0", "hatch": "////", "linewidth": 0}
_HOLD: dict[str, Any] = {"facecolor": "#FDF0D5", "linewidth": 0}
_STOP: dict[str, Any] = {"color": RED, "linewidth": 1.4, "linestyle": "-."}


def mark_time(subject: Subject, stack: Sequence[Axes], target: str | None = None) -> dict[str, Artist]:
    """Give stacked axes the run's time axis. Returns the legend's entries for what was marked."""
    phases = subject.phases(target)
    for axes in stack:
        axes.set_xlim(0, subject.end)
        for _, start, _ in phases[1:]:
            axes.axvline(start, color=GREY, linewidth=0.6, linestyle=(0, (1, 2)), zorder=1)
        for gap in subject.gaps:
            axes.axvspan(gap.start, gap.end, zorder=0, **_GAP)
        for hold in subject.holds:  # over the lines, which only join the steps before and after it
            axes.axvspan(hold.start, hold.end, zorder=2.4, **_HOLD)
        for time in subject.stops:
            axes.axvline(time, zorder=5, **_STOP)
    for axes in stack[:-1]:
        axes.set_xticks([])
    stack[-1].set_xlabel("time (s)")
    for name, start, end in phases if len(phases) > 1 else ():
        if (room := int(_CHARACTERS * (end - start) / subject.end)) >= 2:
            place = ((start + end) / 2 / subject.end, 1)
            label = one_line(name, room)
            offset: dict[str, Any] = {"xytext": (0, 3), "textcoords": "offset points"}
            stack[0].annotate(label, place, xycoords="axes fraction", ha="center", color=GREY, **offset)
    entries: dict[str, Artist] = {"agent lost": Patch(**_GAP)} if subject.gaps else {}
    entries |= {"hold": Patch(**_HOLD)} if subject.holds else {}
    return entries | ({"safety stop or alarm": Line2D([], [], **_STOP)} if subject.stops else {})


def scale(axes: Axes, label: str, bottom: float = 0.0) -> None:
    """Label a panel of a stack, once its lines are drawn."""
    axes.set_ylim(bottom=bottom)
    axes.set_ylabel(label)
    axes.yaxis.set_label_coords(-0.07, 0.5)
    axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], min_n_ticks=3))
    axes.grid(axis="y")


def line(axes: Axes, times: Array, values: Array, pause: float = np.inf, **look: Any) -> Line2D:
    """Draw a series, however long. It is broken wherever it has no sample for more than `pause`."""
    breaks = np.flatnonzero(np.diff(times) > pause) + 1
    times, values = np.insert(times, breaks, times[breaks]), np.insert(values, breaks, np.nan)
    return axes.plot(*thinned(times, values), **look)[0]


def binned(times: Array, values: Array, size: int, peaks: bool = False) -> tuple[Array, Array]:
    """The mean, or the peak, of each `size` samples in turn; NaN only where all of them are."""
    starts, known = np.arange(0, len(times), size), ~np.isnan(values)
    middles = np.add.reduceat(times, starts) / np.diff(starts, append=len(times))
    if peaks:
        return middles, np.fmax.reduceat(values, starts)
    counts = np.add.reduceat(known.astype(float), starts)
    return middles, np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts, counts, np.nan)


def label_rows(axes: Axes, names: Sequence[str]) -> None:
    """Make a chart with a row for each name, from the top down."""
    axes.set_yticks(range(len(names)), [one_line(name, 18) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def stretches(times: Array, chosen: NDArray[np.bool_], dt: float) -> list[tuple[float, float]]:
    """The start and end of each run of chosen steps. Nothing, and no break, is left too short to print."""
    if not chosen.any():
        return []
    at, least = times[chosen], max(dt, (times[-1] - times[0]) / MOST_POINTS)
    breaks = np.flatnonzero(np.diff(at) > 1.5 * least)
    starts, ends = at[np.r_[0, breaks + 1]], at[np.r_[breaks, -1]] + least
    return list(zip(starts.tolist(), ends.tolist(), strict=True))


def bars(axes: Axes, row: int, spans: Sequence[tuple[float, float]], colour: str, width: float = 9) -> None:
    """Draw spans on one row as a single line, which keeps the file small."""
    times = np.array([(start, end, np.nan) for start, end in spans]).ravel()
    rows = np.full(len(times), row)
    axes.plot(times, rows, color=colour, linewidth=width, solid_capstyle="butt", zorder=2.5)  # over a hold


def swatch(colour: str = INK) -> Patch:
    """A legend's entry for bars."""
    return Patch(facecolor=colour, edgecolor=PALE, linewidth=0)
