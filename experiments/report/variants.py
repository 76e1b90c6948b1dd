"""Compared runs, grouped into variants: those that differ in nothing but their seed."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from experiments.analysis.summary import Summary
from experiments.report.intervals import Difference, Figures, Seeds, difference_table, flattened, pairs
from experiments.report.page import Table
from experiments.report.settings import Settings, differing


class Member(NamedTuple):
    """One run."""

    label: str
    settings: Settings
    summary: Summary


@dataclass(frozen=True)
class Variant:
    """Runs with the same settings."""

    label: str
    runs: list[Member]

    def seeds(self, block: str) -> Seeds:
        """A block's figures in each completed run. Runs that repeat a seed count once, by their mean."""
        repeats: dict[int, list[Figures]] = defaultdict(list)
        for run in self.runs:
            if run.summary["status"] == "completed":
                repeats[run.summary["seed"]].append(dict(flattened(run.summary[block])))
        return {seed: {name: _mean(runs, name) for name in runs[0]} for seed, runs in repeats.items()}


def _mean(runs: list[Figures], name: str) -> float | None:
    known = [value for run in runs if (value := run.get(name)) is not None]
    return statistics.fmean(known) if known else None


def variants_of(runs: Sequence[Member]) -> list[Variant]:
    """In the order given. Each is called after its first run."""
    groups: list[list[Member]] = []
    for run in runs:
        if group := next((group for group in groups if group[0].settings == run.settings), None):
            group.append(run)
        else:
            groups.append([run])
    return [
        Variant(first.label + (f" and {len(more)} more" if more else ""), [first, *more])
        for first, *more in groups
    ]


def settings_table(variants: Sequence[Variant]) -> Table | None:
    """Every setting that differs, the seeds among them; None if none does."""
    rows = list(differing([variant.runs[0].settings for variant in variants]))
    seeds = [", ".join(str(run.summary["seed"]) for run in variant.runs) for variant in variants]
    if len({run.summary["seed"] for variant in variants for run in variant.runs}) > 1:
        rows.append(["seed", *seeds])
    header = ["Setting", *(variant.label for variant in variants)]
    caption = "Every setting that differs. Runs that differ only in their seed share a column."
    return Table(header, rows, caption, labels=len(header)) if rows else None


def paired_table(variants: Sequence[Variant]) -> Table | None:
    """The differences between variants that share a seed, over the same steps of both; None if none do."""
    differences = []
    for ours, theirs in ((variants[a], variants[b]) for a, b in pairs(len(variants))):
        completed = [run for run in ours.runs + theirs.runs if run.summary["status"] == "completed"]
        served = all(run.summary["service"]["steps"] for run in completed)
        block, steps = ("service", "served") if served else ("overall", "all")
        differences.append(
            Difference([ours.label, theirs.label, steps], ours.seeds(block), theirs.seeds(block))
        )
    shared = [difference for difference in differences if difference.seeds]
    return difference_table(["Variant", "Against", "Steps"], shared) if shared else None
