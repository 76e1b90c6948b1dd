"""Several runs, side by side."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from experiments.analysis.summary import Summary
from experiments.report.error_plots import boxes, sizes
from experiments.report.exports import EXPORTS
from experiments.report.page import Block, Page, Plot, Section, Table, Tone, number
from experiments.report.settings import Settings, settings_of
from experiments.report.style import MARKERS, colours, legend, new_figure, styled
from experiments.report.subject import Subject
from experiments.report.tables import block_table
from experiments.report.time_axis import LEFT, label_rows, line, scale
from experiments.report.variants import Member, most_accurate, paired_table, settings_table, variants_of
from experiments.report.verdict import shortfall, verdict
from experiments.storage.recorded_run import Array
from experiments.storage.run_folder import write_whole

COMPARISON = "comparison.html"


@dataclass(frozen=True)
class Entry:
    """What is kept of one run, so that only one recording is in memory at a time."""

    label: str
    summary: Summary
    settings: Settings
    block: Summary  # over the served steps, or over all where there were none
    errors: Array  # the position error at each of those steps
    seconds: Array  # the middle of each second that has steps
    rmse: Array  # of position, in each of them
    cost: Array  # likewise, per step


def write_comparison(folders: Sequence[Path], out: Path, export: bool) -> tuple[list[Table], list[str]]:
    """Write `comparison.html` into `out`. Returns its tables, and the runs' warnings not yet given."""
    entries = [_entry(label, folder) for label, folder in _labelled(folders).items()]
    table = block_table(
        "Run",
        [(entry.label, entry.block, entry.summary["p"]) for entry in entries],
        "Position figures over the served steps, or over all steps of a run without the service.",
    )
    variants = variants_of([Member(entry.label, entry.settings, entry.summary) for entry in entries])
    settings, paired = settings_table(variants), paired_table(variants)
    results: list[Block] = [
        table,
        Plot("accuracy", _accuracy(entries), "Left: quartiles, and 5 to 95 %. Right: cost against accuracy."),
        Plot(
            "over-time", _over_time(entries), "Position RMSE and mean cost in each second, over all targets."
        ),
    ]
    unpaired = ["No two variants share a seed in completed runs, so they cannot be paired."][
        : len(variants) - 1
    ]
    sections = [
        Section(
            "What differs", [settings or "Nothing: these runs have the same settings and the same seed."]
        ),
        Section("Paired differences", [paired] if paired else unpaired),
        Section("Results", results),
        Section("The runs", [{entry.label: verdict(entry.summary)[0] for entry in entries}]),
    ]
    warnings = [f"{entry.label}: {warning}" for entry in entries for warning in entry.summary["warnings"]]
    sentence, tone = _verdict(entries, most_accurate(variants))
    page = Page(f"{len(entries)} runs compared", sentence, sections, tone, warnings=warnings)
    page.write(out / COMPARISON)
    tables = {"comparison": table, "settings": settings, "differences": paired}
    if export:
        page.write_figures(out / EXPORTS)
        for name, one in tables.items():
            if one:
                write_whole(out / EXPORTS / f"{name}.tex", one.latex().encode())
    said = tuple(damage["warning"] for entry in entries if (damage := entry.summary["damage"]))
    return [one for one in tables.values() if one], [text for text in warnings if not text.endswith(said)]


def _labelled(folders: Sequence[Path]) -> dict[str, Path]:
    """Each run by as much of its path as tells it from the others."""
    paths = {folder.resolve(): folder for folder in folders}
    shared = os.path.commonpath([path.parent for path in paths])
    return {str(path.relative_to(shared)).removesuffix("/run.mcap"): given for path, given in paths.items()}


def _entry(label: str, folder: Path) -> Entry:
    subject = Subject(folder)
    steps, summary = subject.steps, subject.summary
    errors = sizes(steps.error)["position error (m)"]
    known = ~np.isnan(errors)
    seconds, index, counts = np.unique(np.floor(steps.time[known]), return_inverse=True, return_counts=True)
    squares, cost = (np.bincount(index, values[known]) / counts for values in (errors**2, steps.cost))
    served = steps.in_service.any()
    block, judged = (summary["service"], errors[steps.in_service]) if served else (summary["overall"], errors)
    return Entry(
        label,
        summary,
        settings_of(subject.run.manifest),
        block,
        judged,
        seconds + 0.5,
        np.sqrt(squares),
        cost,
    )


def _verdict(entries: Sequence[Entry], of_variants: str | None) -> tuple[str, Tone]:
    backends = " and ".join(dict.fromkeys(entry.summary["backend"] for entry in entries))
    judged = [entry for entry in entries if entry.block["rmse"]["position"] is not None]
    judged = [entry for entry in judged if entry.summary["status"] == "completed"] or judged
    findings = ["none has a step with ground truth"]
    if of_variants:
        findings = [of_variants]
    elif judged:
        best = min(judged, key=lambda entry: entry.block["rmse"]["position"])
        cheapest = min(judged, key=lambda entry: entry.block["cost_per_step"])
        findings = [
            f"{best.label} is the most accurate (RMSE {number(best.block['rmse']['position'])} m) and "
            f"{cheapest.label} the cheapest ({number(cheapest.block['cost_per_step'], 2)} a step)"
        ]
    troubles = {
        "the certified bound did not hold in": [e.label for e in entries if shortfall(e.summary)],
        "aborted:": [e.label for e in entries if e.summary["status"] == "aborted"],
    }
    findings += [f"{text} {', '.join(labels)}" for text, labels in troubles.items() if labels]
    sentence = f"Of {len(entries)} runs on the {backends} backend, {'; '.join(findings)}."
    return sentence, "bad" if any(troubles.values()) else "neutral"


@styled
def _accuracy(entries: Sequence[Entry]) -> Figure:
    top = 0.2 + 0.16 * -(-len(entries) // 3)
    figure, (spread, trade) = new_figure(
        top + max(2.2, 0.5 + 0.2 * len(entries)), 1, 2, left=LEFT, top=top, wspace=0.3
    )
    marks: dict[str, Artist] = {}
    for row, (entry, colour) in enumerate(
        zip(entries, colours(e.label for e in entries).values(), strict=True)
    ):
        boxes(spread, [entry.errors], colour, offset=row)
        if (rmse := entry.block["rmse"]["position"]) is not None:
            marker = MARKERS[(row + row // len(MARKERS)) % len(MARKERS)]
            marks[entry.label] = trade.plot(
                entry.block["cost_per_step"], rmse, marker, color=colour, markersize=6, clip_on=False
            )[0]
    label_rows(spread, [e.label if len(e.label) <= 18 else f"…{e.label[-17:]}" for e in entries])
    spread.set(xlabel="position error (m)", xlim=(0, None))
    spread.grid(axis="x")
    trade.update_datalim([(0, 0)])
    trade.margins(0.1)
    trade.set(xlabel="cost per step", ylabel="position RMSE (m)", xlim=(0, None), ylim=(0, None))
    trade.grid()
    legend(figure, marks, columns=3)
    return figure


@styled
def _over_time(entries: Sequence[Entry]) -> Figure:
    top = 0.2 + 0.16 * -(-len(entries) // 3)
    figure, (accuracy, cost) = new_figure(top + 3.0, 2, left=LEFT, top=top, hspace=0.15)
    lines: dict[str, Artist] = {}
    for row, (entry, colour) in enumerate(
        zip(entries, colours(e.label for e in entries).values(), strict=True)
    ):
        dashes = ("-", "--", ":")[row % 3]
        lines[entry.label] = line(accuracy, entry.seconds, entry.rmse, color=colour, linestyle=dashes)
        line(cost, entry.seconds, entry.cost, color=colour, linestyle=dashes)
    scale(accuracy, "position RMSE (m)")
    scale(cost, "cost per step")
    accuracy.set(xticks=[], xlim=(0, None))
    cost.set(xlabel="time (s)", xlim=accuracy.get_xlim())
    legend(figure, lines, columns=3)
    return figure
