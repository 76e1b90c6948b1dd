"""The estimate against the truth: over time, by phase, and against what the filter claimed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.analysis.steps import Steps
from experiments.report.escape import one_line
from experiments.report.page import percent
from experiments.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    MOST_POINTS,
    RED,
    colours,
    legend,
    new_figure,
    styled,
)
from experiments.report.subject import Subject
from experiments.report.time_axis import LEFT, binned, line, mark_time, scale, swatch
from experiments.storage.recorded_run import Array
from smc.levels import alpha

ERROR_LABELS = ("|x error|\n(m)", "|y error|\n(m)", "|heading error|\n(rad)", "|speed error|\n(m/s)")
ONBOARD: dict[str, Any] = {"color": RED, "linewidth": 0.6, "alpha": 0.75}
REQUESTED: dict[str, Any] = {"color": INK, "linewidth": 1.2, "drawstyle": "steps-post", "zorder": 4}
_CERTIFIED: dict[str, Any] = {"color": GREEN, "linewidth": 0.9, "linestyle": (0, (3, 1.2)), "zorder": 3}


def error_stack(height: float = 6.0) -> tuple[Figure, list[Axes]]:
    """The frame of the paper's Figures 2 and 5: four error panels, then cost."""
    return new_figure(height, 5, left=LEFT, top=0.5, hspace=0.16, height_ratios=[1.2, 1.2, 1, 1, 0.85])


def label_error_stack(stack: Sequence[Axes]) -> None:
    """Label those five panels."""
    for axes, label in zip(stack, (*ERROR_LABELS, "cost\nper step"), strict=True):
        scale(axes, label)


@styled
def errors(subject: Subject, steps: Steps) -> Figure:
    """The paper's Figure 5, for one target."""
    figure, stack = error_stack()
    time, entries = steps.time, dict[str, Artist]()
    size = 1 if len(steps) <= MOST_POINTS else 3 * len(steps) // MOST_POINTS
    pause = (size + 0.5) * subject.plan.dt  # a longer one means that records were lost
    for axis, axes in enumerate(stack[:4]):
        onboard, own = (
            binned(time, np.abs(e[:, axis]), size, True) for e in (steps.onboard_error, steps.error)
        )
        entries = {
            "onboard only": line(axes, *onboard, pause, **ONBOARD),
            "estimate": line(axes, *own, pause, color=BLUE, linewidth=0.8),
            "certified bound k*": line(axes, time, steps.certified[:, axis], pause, **_CERTIFIED),
        }
        highest = 8 * axes.dataLim.y1  # a bound far above the rest would flatten it
        entries["requested bound k"] = line(axes, time, steps.requested[:, axis], pause, **REQUESTED)
        axes.set_ylim(top=1.08 * min(axes.dataLim.y1, highest))
    cost = line(stack[4], time, steps.cost, color=BLUE, linewidth=0.6, drawstyle="steps-post")
    stack[4].fill_between(*cost.get_data(), step="post", color=BLUE, alpha=0.15, linewidth=0)
    stack[4].set_ylim(top=1.1 * steps.cost.max() or 1.0)
    label_error_stack(stack)
    legend(figure, entries | mark_time(subject, stack, str(steps.target[0])))
    return figure


def boxes(axes: Axes, samples: Sequence[Array], colour: str, offset: float = 0.0, width: float = 8) -> None:
    """A horizontal box on each row: the quartiles, the median, and whiskers from 5 to 95 %."""
    for row, sample in enumerate(samples):
        if len(known := sample[~np.isnan(sample)]):
            low, first, median, third, high = np.percentile(known, [5, 25, 50, 75, 95])
            at = [row + offset] * 2
            axes.plot([low, high], at, color=colour, linewidth=0.9)
            axes.plot([first, third], at, color=colour, linewidth=width, solid_capstyle="butt")
            axes.plot(median, at[0], "|", color="white", markersize=width, markeredgewidth=1.2)


def sizes(error: Array) -> dict[str, Array]:
    """How large each step's error was, by the label of its axis."""
    return {
        "position error (m)": np.hypot(error[:, 0], error[:, 1]),
        "heading error (rad)": np.abs(error[:, 2]),
        "speed error (m/s)": np.abs(error[:, 3]),
    }


@styled
def distributions(subject: Subject) -> Figure:
    """The errors in the phases of each name, beside the onboard-only filter's."""
    names = list(dict.fromkeys(name for target in subject.targets for name, _, _ in subject.phases(target)))
    groups = [subject.steps[subject.steps.phase == name] for name in names]
    figure, panels = new_figure(0.8 + 0.42 * len(groups), 1, 3, left=LEFT, top=0.3, wspace=0.18)
    for colour, offset, errors in (
        (RED, -0.17, [sizes(steps.onboard_error) for steps in groups]),
        (BLUE, 0.17, [sizes(steps.error) for steps in groups]),
    ):
        for axes, label in zip(panels, errors[0], strict=True):
            boxes(axes, [phase[label] for phase in errors], colour, offset)
            axes.set(xlabel=label, yticks=[], ylim=(len(groups) - 0.5, -0.5))
    for axes in panels:
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=4)
        axes.grid(axis="x")
    panels[0].set_yticks(range(len(groups)), [one_line(name, 18) for name in names])
    legend(figure, {"onboard only": swatch(RED), "estimate": swatch(BLUE)})
    return figure


@styled
def coverage(subject: Subject) -> Figure:
    """Measured coverage against p, and against every other probability."""
    figure, (shares, curve) = new_figure(2.3, 1, 2, left=LEFT, top=0.25, wspace=0.3, width_ratios=[1.5, 1])
    served = subject.steps[subject.steps.in_service]
    steps, block = (served, "service") if len(served) else (subject.steps, "overall")
    _shares(shares, subject.summary[block]["within_certified"], subject.plan.p)
    curve.plot([0, 100], [0, 100], color=GREY, linewidth=0.7, linestyle="--")
    size = 2 if np.isnan(steps.nees).all() else 4
    nees, claimed = steps.nees_of(size), np.linspace(0.005, 0.995, 100)
    nees = np.sort(nees[~np.isnan(nees)])
    if len(nees):
        inside = np.searchsorted(nees, [alpha(p, size) for p in claimed]) / len(nees)
        curve.plot(100 * claimed, 100 * inside, color=BLUE, linewidth=1.3, clip_on=False)
    curve.text(3, 97, "cautious", color=GREY, va="top", fontsize=7)
    curve.text(97, 3, "overconfident", color=GREY, ha="right", fontsize=7)
    curve.set(xlim=(0, 100), ylim=(0, 100), xlabel="claimed probability (%)")
    curve.set_ylabel("steps inside the ellipsoid (%)")
    return figure


def _shares(axes: Axes, shares: dict[str, float | None], p: float) -> None:
    known = {key: share for key, share in shares.items() if share is not None}
    lowest = min([p, *known.values()])
    left = 100 * (lowest - 0.25 * (1 - lowest) - 0.01)
    for row, share in enumerate(known.values()):
        colour, marker = (BLUE, "o") if share >= p else (RED, "X")
        axes.plot([100 * p, 100 * share], [row, row], color=colour, linewidth=1.3)
        axes.plot(100 * share, row, marker, color=colour, markersize=5.5, clip_on=False)
        axes.text(1.0, row, percent(share), transform=axes.get_yaxis_transform(), ha="right", va="center")
    axes.axvline(100 * p, color=INK, linewidth=0.9)
    axes.text(100 * p, 1.02, f"p = {100 * p:g} %", transform=axes.get_xaxis_transform(), ha="center")
    axes.set_xticks(
        [tick for tick in axes.xaxis.get_major_locator().tick_values(left, 100) if 0 <= tick <= 100]
    )
    axes.set_yticks(range(len(known)), ["all four" if key == "all" else key for key in known])
    axes.set(xlim=(left, 100 + 0.2 * (100 - left)), ylim=(len(known) - 0.4, -0.6))
    axes.set_xlabel("steps inside the certified box (%)")


@styled
def nees(subject: Subject) -> Figure:
    """Each target's normalized estimation error squared, over time."""
    figure, (axes,) = new_figure(2.0, left=LEFT, top=0.5)
    entries: dict[str, Artist] = {}
    for name, colour in colours(subject.targets).items():
        steps = subject.targets[name]
        entries["each step"] = line(axes, steps.time, steps.nees, color="#BCC3CC", linewidth=0.5, zorder=1)
        size = max(20, len(steps) // 100)
        label = name if len(subject.targets) > 1 else f"mean of {size} steps"
        entries[label] = line(axes, *binned(steps.time, steps.nees, size), color=colour, linewidth=1.2)
    limit = alpha(subject.plan.p, 4)
    entries["expected mean"] = axes.axhline(4, color=GREY, linewidth=0.9, linestyle="--")
    entries[f"{100 * subject.plan.p:g} % limit"] = axes.axhline(limit, color=INK, linewidth=0.9)
    scale(axes, "NEES")
    if axes.get_ylim()[1] > 5 * limit:  # or the limit would lie on the axis
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter("{x:g}")
    legend(figure, entries | mark_time(subject, [axes]), columns=8)
    return figure
