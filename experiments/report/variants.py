"""Compared runs, grouped into variants: those that differ in nothing but their seed."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from experiments.analysis.summary import Summary
from experiments.report.intervals import (
    ERROR,
    Difference,
    Figures,
    Seeds,
    difference_table,
    flattened,
    lowest,
    pairs,
)
from experiments.report.page import Table
from experiments.report.settings import Settings, differing

_LONGEST_LABEL = 40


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
    """In the order given."""
    groups: list[list[Member]] = []
    for run in runs:
        if group := next((group for group in groups if group[0].settings == run.settings), None):
            group.append(run)
        else:
            groups.append([run])
    return [Variant(label, group) for label, group in zip(_labels(groups), groups, strict=True)]


def _labels(groups: list[list[Member]]) -> list[str]:
    """Single runs keep their names. Others go by a short setting that tells them all apart, if one does."""
    if any(len(group) > 1 for group in groups):
        for name, *values in differing([group[0].settings for group in groups]):
            if len(set(values)) == len(values) and len(name) + max(map(len, values)) < _LONGEST_LABEL:
                return [f"{name}={value}" for value in values]
    return [first.label + (f" and {len(more)} more" if more else "") for first, *more in groups]


def settings_table(variants: Sequence[Variant]) -> Table | None:
    """Every setting that differs, the seeds among them; None if none does."""
    rows = list(differing([variant.runs[0].settings for variant in variants]))
    if len({run.summary["seed"] for variant in variants for run in variant.runs}) > 1:
        rows.append(["seed", *(", ".join(str(run.summary["seed"]) for run in one.runs) for one in variants)])
    if not rows:
        return None
    if any(len(variant.runs) > 1 for variant in variants):
        rows.append(["runs", *(", ".join(run.label for run in variant.runs) for variant in variants)])
    header = ["Setting", *(variant.label for variant in variants)]
    caption = "Every setting that differs. Runs that differ only in their seed share a column."
    return Table(header, rows, caption, labels=len(header))


def most_accurate(variants: Sequence[Variant]) -> str | None:
    """A finding about variants, if they have several seeds: the best single run is only the luckiest."""
    block = _block(variants)
    seeds = {variant.label: variant.seeds(block) for variant in variants}
    if len(seeds) < 2 or max(map(len, seeds.values())) < 2 or not (best := lowest(seeds, ERROR)):
        return None
    return f"the lowest mean RMSE is that of {best}"


def _block(variants: Sequence[Variant]) -> str:
    """The steps to judge by: the served ones, unless some completed run has none."""
    completed = [run.summary for one in variants for run in one.runs if run.summary["status"] == "completed"]
    return "service" if all(summary["service"]["steps"] for summary in completed) else "overall"


def paired_table(variants: Sequence[Variant]) -> Table | None:
    """The differences between variants that share a seed, over the same steps of both; None if none do."""
    differences = []
    for ours, theirs in ((variants[a], variants[b]) for a, b in pairs(len(variants))):
        block = _block([ours, theirs])
        steps = "served" if block == "service" else "all"
        differences.append(
            Difference([ours.label, theirs.label, steps], ours.seeds(block), theirs.seeds(block))
        )
    shared = [difference for difference in differences if difference.seeds]
    return difference_table(["Variant", "Against", "Steps"], shared) if shared else None
