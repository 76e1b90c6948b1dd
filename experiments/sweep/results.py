"""A sweep's figures: each run's, and each combination's mean with its confidence interval."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.analysis.summary import Summary, parked_warnings
from experiments.report.escape import csv_text
from experiments.report.intervals import Mean, Seeds, flattened, mean_of
from experiments.storage.run_folder import write_whole
from experiments.sweep.store import RUNS, summary_of
from experiments.sweep.worker import Task

RUNS_CSV, MEANS_CSV = "results.csv", "means.csv"


@dataclass(frozen=True)
class Result:
    """One run. `figures` holds its summary's numbers by dotted name, such as `service.rmse.position`."""

    name: str
    values: dict[str, str]
    seed: int
    status: str  # completed, aborted or failed
    reason: str | None
    figures: dict[str, float | None]
    phases: list[str]
    warnings: tuple[str, ...] = ()  # of observers that parked, with which a run still completes


@dataclass(frozen=True)
class Combination:
    """The runs that differ only in their seed. An aborted one covers less time, so it is in no mean."""

    values: dict[str, str]
    results: list[Result]

    @property
    def completed(self) -> list[Result]:
        """The runs that the means are taken over."""
        return [result for result in self.results if result.status == "completed"]

    @property
    def seeds(self) -> Seeds:
        """Their figures, by seed."""
        return {run.seed: run.figures for run in self.completed}

    def mean(self, figure: str) -> Mean | None:
        """None if no run has this figure."""
        return mean_of([value for run in self.completed if (value := run.figures.get(figure)) is not None])


def gather(folder: Path, tasks: Iterable[Task], failures: Mapping[str, str]) -> list[Combination]:
    """The results in the folder, in the grid's order whichever order they came in."""
    groups = defaultdict(list)
    for task in tasks:
        missing = {"status": "failed", "reason": failures.get(task.name, "its summary.json is gone")}
        summary = summary_of(folder, task.name) or missing
        phases = _phases(summary)
        keys = ("service", "observed", "timing", "ledger", "recorded")
        sections = {key: summary.get(key) or {} for key in keys}
        figures = dict(flattened(sections | {"phases": phases}))
        groups[tuple(task.values.values())].append(
            Result(
                task.name,
                task.values,
                task.plan.seed,
                summary["status"],
                summary["reason"],
                figures,
                [*phases],
                tuple(parked_warnings(summary)),
            )
        )
    return [Combination(results[0].values, results) for results in groups.values()]


def run_warnings(combinations: Sequence[Combination]) -> list[str]:
    """What is amiss in runs that are in the means all the same."""
    return [f"{run.name}: {text}" for one in combinations for run in one.completed for text in run.warnings]


def _phases(summary: Summary) -> dict[str, Any]:
    """The phases by name; one that comes again is numbered."""
    phases: dict[str, Any] = {}
    for number, phase in enumerate(summary.get("phases", ()), 1):
        name = f"{phase['name']} ({number})" if phase["name"] in phases else phase["name"]
        phases[name] = {key: value for key, value in phase.items() if key not in ("name", "start", "end")}
    return phases


def write_tables(folder: Path, combinations: Sequence[Combination]) -> None:
    """Write a CSV file with a row for each run, and one with a row for each combination."""
    keys = list(combinations[0].values)
    results = [result for combination in combinations for result in combination.results]
    names = list(dict.fromkeys(name for result in results for name in result.figures))
    runs: list[list[object]] = [[*keys, "seed", "status", "reason", "folder", *names, "warnings"]]
    for run in results:
        place = None if run.status == "failed" else f"{RUNS}/{run.name}"
        rest = [*map(run.figures.get, names), " ".join(run.warnings)]
        runs.append([*_cells(run.values), run.seed, run.status, run.reason, place, *rest])
    means: list[list[object]] = [
        [*keys, "runs", "completed", *(n + end for n in names for end in ("", ".ci95"))]
    ]
    for combination in combinations:
        means.append([*_cells(combination.values), len(combination.results), len(combination.completed)])
        for mean in map(combination.mean, names):
            means[-1] += [mean.value, mean.margin] if mean else [None, None]
    write_whole(folder / RUNS_CSV, csv_text(runs).encode())
    write_whole(folder / MEANS_CSV, csv_text(means).encode())


def _cells(values: Mapping[str, str]) -> Iterator[object]:
    """A negative number is no formula, so it must reach the file as a number."""
    for text in values.values():
        try:
            yield float(text) if text.startswith(("-", "+")) else text
        except ValueError:
            yield text
