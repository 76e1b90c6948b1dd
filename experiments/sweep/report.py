"""A sweep's page: cost against accuracy, and each combination's figures with their intervals."""

import math
import shlex
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.report.intervals import COLUMNS, COST, ERROR, Difference, Mean, difference_table, lowest
from experiments.report.page import NOTHING, Flagged, Page, Plot, Section, Table
from experiments.report.style import INK, MARKERS, colours, legend, new_figure, styled
from experiments.storage.run_folder import REPORT, write_whole
from experiments.sweep.differences import DIFFERENCES_CSV, header_of, named
from experiments.sweep.results import MEANS_CSV, RUNS_CSV, Combination, run_warnings
from experiments.sweep.store import RUNS, Definition, versions_in

POINT: dict[str, Any] = {
    "linestyle": "none",
    "markersize": 7,
    "markerfacecolor": "none",
    "markeredgewidth": 1.2,
}
LEGEND_LETTERS = 130  # across the figure
METHOD = (
    "Each figure is the mean over a combination's completed runs, ± half the width of its 95 % confidence "
    "interval (Student's t over the seeds). Errors are of the position; off path is the RMS of the car's "
    "true distance from its path."
)


def scopes(combinations: Sequence[Combination]) -> dict[str, str]:
    """The title and the figures' prefix of each stretch of a run, the one that the sweep is about first."""
    runs = [run for combination in combinations for run in combination.completed]
    phases = {f"Phase {name}": f"phases.{name}." for run in runs for name in run.phases}
    if phases and not any(run.figures["service.steps"] for run in runs):
        return dict(reversed(phases.items()))
    return {"While the service was requested": "service."} | phases


def table(combinations: Sequence[Combination], prefix: str) -> Table:
    """A row for each combination."""
    keys, rows = list(combinations[0].values), []
    for combination in combinations:
        done, planned = len(combination.completed), len(combination.results)
        runs = str(done) if done == planned else Flagged(f"{done} of {planned}")
        cells = (_cell(combination.mean(prefix + name), *style) for name, *style in COLUMNS.values())
        rows.append([*combination.values.values(), runs, *cells])
    return Table([*keys, "Runs", *COLUMNS], rows, labels=len(keys))


def paired(differences: Sequence[Difference], prefix: str) -> list[Table]:
    """The table of differences, unless nothing was varied."""
    return [difference_table(header_of(differences), differences, prefix)] if differences else []


def _cell(mean: Mean | None, scale: int, decimals: int) -> str:
    return NOTHING if mean is None else mean.text(scale, decimals)


def write_page(
    folder: Path,
    definition: Definition,
    combinations: Sequence[Combination],
    differences: Sequence[Difference],
) -> None:
    """Write `report.html`, and the plot as a PDF and the first tables as LaTeX beside it."""
    (title, prefix), *others = scopes(combinations).items()
    results = [run for combination in combinations for run in combination.results]
    bad = [run for run in results if run.status != "completed"]
    drawn = [c for c in combinations if c.mean(prefix + ERROR) and c.mean(prefix + COST)]
    caption = f"{title}. Lower left is better; bars are 95 % confidence intervals."
    plots = [Plot("cost_accuracy", _cost_against_accuracy(drawn, prefix), caption)] if drawn else []
    mishaps = [[run.name, named(run.values), run.status, run.reason or ""] for run in bad]
    lockstep = definition.backend == "virtual"
    versions = versions_in(folder)
    warnings = [
        f"The runs were made with different versions of {package}: {', '.join(found)}."
        for package, found in versions.items()
        if len(found) > 1
    ]
    warnings += run_warnings(combinations)
    if definition.seeds == 1:
        warnings.append("One seed gives no confidence interval; add --seeds.")
    page = Page(
        title=f"Sweep of {definition.experiment}",
        verdict=f"{len(results) - len(bad)} of {len(results)} runs completed.{_extremes(drawn, prefix)}",
        tone="bad" if bad else "neutral",
        tags=[definition.backend, "lockstep" if lockstep else "real time", f"seeds: {definition.seeds}"],
        warnings=warnings,
        sections=[
            Section("Cost against accuracy", plots),
            Section(title, [METHOD, table(combinations, prefix), *paired(differences, prefix)]),
            *(
                Section(name, [table(combinations, start), *paired(differences, start)])
                for name, start in others
            ),
            Section(
                "Runs that are left out",
                [Table(["Run", "Values", "Status", "Reason"], mishaps, labels=4)] if bad else [],
            ),
            Section("What produced this", [_origin(folder, definition, versions, results[0].name)]),
        ],
    )
    page.write(folder / REPORT)
    page.write_figures(folder)
    write_whole(folder / "means.tex", table(combinations, prefix).latex().encode())
    for one in paired(differences, prefix):
        write_whole(folder / "differences.tex", one.latex().encode())


def _extremes(combinations: Sequence[Combination], prefix: str) -> str:
    variants = {named(combination.values): combination.seeds for combination in combinations}
    found = {words: lowest(variants, prefix + figure) for words, figure in (("error", ERROR), ("cost", COST))}
    return "".join(f" Lowest mean {words}: {best}." for words, best in found.items() if best)


def _origin(
    folder: Path, definition: Definition, versions: dict[str, list[str]], example: str
) -> dict[str, str]:
    return {
        "Sweep": str(definition),
        "Versions": ", ".join(f"{package} {' and '.join(found)}" for package, found in versions.items()),
        "Every figure": f"{RUNS_CSV} has a row for each run, {MEANS_CSV} one for each combination, and "
        f"{DIFFERENCES_CSV} one for each pair, if there are any",
        "One run's full report": f"python -m experiments.report {shlex.quote(str(folder / RUNS / example))}",
    }


@styled
def _cost_against_accuracy(combinations: Sequence[Combination], prefix: str) -> Figure:
    """Colour shows the first key, and shape the others. Shapes are hollow, because points often coincide."""
    firsts = [named(dict(islice(combination.values.items(), 1))) for combination in combinations]
    others = [named(dict(islice(combination.values.items(), 1, None))) for combination in combinations]
    hues, shapes = (
        colours(dict.fromkeys(firsts)),
        dict(zip(dict.fromkeys(others), cycle(MARKERS), strict=False)),
    )
    entries: dict[str, Artist] = {name: Line2D([], [], color=hue, lw=3) for name, hue in hues.items()}
    entries |= {name: Line2D([], [], color=INK, marker=shape, **POINT) for name, shape in shapes.items()}
    entries.pop("", None)
    columns = max(1, min(len(entries), LEGEND_LETTERS // (8 + max(map(len, entries), default=0))))
    heading = 0.15 + 0.16 * math.ceil(len(entries) / columns)
    figure, (axes,) = new_figure(3.5 + heading, top=heading)
    for combination, first, other in zip(combinations, firsts, others, strict=True):
        cost, error = combination.mean(prefix + COST), combination.mean(prefix + ERROR)
        assert cost is not None and error is not None
        x, y, bars = cost.value, 1000 * error.value, (1000 * (error.margin or 0), cost.margin or 0)
        axes.errorbar(
            x, y, *bars, color=hues[first], marker=shapes[other], elinewidth=0.6, capsize=2, **POINT
        )
    axes.set(xlabel="cost a step", ylabel="position RMSE, mm")
    axes.grid()
    if entries:
        legend(figure, entries, columns)
    return figure
