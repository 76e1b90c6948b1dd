"""The paired differences between a sweep's combinations."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from experiments.report.escape import csv_text
from experiments.report.intervals import Difference, pairs
from experiments.storage.run_folder import write_whole
from experiments.sweep.results import Combination

DIFFERENCES_CSV = "differences.csv"
HEADER = ("Variant", "Against", "With")


def named(values: dict[str, str]) -> str:
    """Values as they were typed."""
    return ", ".join(f"{key}={value}" for key, value in values.items())


def differences_of(combinations: Sequence[Combination]) -> list[Difference]:
    """Between combinations that differ in one key, so that each difference has one cause."""
    found = []
    for key in combinations[0].values:
        groups = defaultdict(list)
        for combination in combinations:
            groups[named({k: value for k, value in combination.values.items() if k != key})].append(
                combination
            )
        for rest, group in groups.items():
            seeds = [combination.seeds for combination in group]
            names = [named({key: combination.values[key]}) for combination in group]
            for ours, theirs in pairs(len(group)):
                labels = [names[ours], names[theirs], *([rest] if rest else [])]
                found.append(Difference(labels, seeds[ours], seeds[theirs]))
    return found


def header_of(differences: Sequence[Difference]) -> Sequence[str]:
    """The titles of their labels."""
    return HEADER[: len(differences[0].labels)]


def write_differences(folder: Path, differences: Sequence[Difference]) -> None:
    """Write a CSV file with a row for each, and every figure."""
    names = list(dict.fromkeys(name for one in differences for run in one.variant.values() for name in run))
    titles = [title.lower() for title in header_of(differences)]
    rows: list[list[object]] = [[*titles, "seeds", *(name + end for name in names for end in ("", ".ci95"))]]
    for difference in differences:
        rows.append([*difference.labels, len(difference.seeds)])
        for mean in map(difference.mean, names):
            rows[-1] += [mean.value, mean.margin] if mean else [None, None]
    write_whole(folder / DIFFERENCES_CSV, csv_text(rows).encode())
