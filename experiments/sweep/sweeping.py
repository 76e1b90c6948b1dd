"""A whole sweep: do the runs that its folder lacks, and write its results."""

from contextlib import closing
from pathlib import Path

from experiments.running.interruption import stay_stopped
from experiments.storage.run_folder import REPORT
from experiments.sweep.cluster import on_cluster
from experiments.sweep.grid import Grid
from experiments.sweep.pools import Outcomes, in_lab, on_cores, usable_cores
from experiments.sweep.progress import counting, print_table
from experiments.sweep.store import RUNS, Definition, claim, keep, summary_of
from testbed.cli import say
from testbed.errors import LabError
from testbed.lab.opening import Lab


def sweep(lab: Lab, grid: Grid, folder: Path, scheduler: str | None, workers: int | None) -> None:
    """Raises `LabError`, after writing the results, unless every run completed."""
    resume = f"What is done is kept; to resume, give the same command with --out {folder}"
    with claim(folder, grid, lab.backend) as definition:
        tasks = [task for task in grid.tasks if summary_of(folder, task.name) is None]
        done = len(grid.tasks) - len(tasks)
        say(f"{len(grid.tasks)} runs of {grid.name} into {folder}" + (f"; {done} are done." if done else "."))
        if lab.backend != "virtual":
            outcomes = in_lab(tasks, lab, folder / RUNS)
        elif scheduler is not None and tasks:
            outcomes = on_cluster(tasks, scheduler)
        else:
            outcomes = on_cores(tasks, workers or usable_cores())
        try:
            failures = _collect(outcomes, folder, done, len(grid.tasks), bar=lab.backend == "virtual")
        except KeyboardInterrupt:
            stay_stopped(lab)
            raise LabError(f"interrupted by Ctrl-C. {resume}") from None
        except LabError as error:
            raise type(error)(f"{error}\n{resume}") from None
        _conclude(folder, definition, grid, failures)


def _collect(outcomes: Outcomes, folder: Path, done: int, total: int, bar: bool) -> dict[str, str]:
    """Keep each outcome as it comes, and give the reason of each run that failed."""
    failures = {}
    with closing(outcomes), counting(done, total, bar) as count:
        for outcome in outcomes:
            keep(folder, outcome)
            if outcome.failure is not None:
                failures[outcome.name] = outcome.failure
                say(f"warning: {outcome.name} failed: {outcome.failure}")
            count(outcome.name)
    return failures


def _conclude(folder: Path, definition: Definition, grid: Grid, failures: dict[str, str]) -> None:
    """The imports are here so that the workers need not wait for matplotlib."""
    from experiments.sweep.differences import differences_of, write_differences
    from experiments.sweep.report import paired, scopes, table, write_page
    from experiments.sweep.results import RUNS_CSV, gather, run_warnings, write_tables

    combinations = gather(folder, grid.tasks, failures)
    write_tables(folder, combinations)
    if differences := differences_of(combinations):
        write_differences(folder, differences)
    write_page(folder, definition, combinations, differences)
    title, prefix = next(iter(scopes(combinations).items()))
    print(f"{title}, with 95 % confidence intervals:")
    print_table(table(combinations, prefix))
    for one in paired(differences, prefix):
        print("Differences, paired by seed; * marks a 95 % interval that excludes zero:")
        print_table(one)
    for warning in run_warnings(combinations):
        say(f"warning: {warning}")
    print(f"Results: {folder / RUNS_CSV}\nReport: {folder / REPORT}")
    if bad := [run for one in combinations for run in one.results if run.status != "completed"]:
        again = f" The same command with --out {folder} tries the failed ones again." if failures else ""
        raise LabError(
            f"{len(bad)} of {len(grid.tasks)} runs did not complete, and are in no mean. "
            f"The first is {bad[0].name}, {bad[0].status}: {(bad[0].reason or '').rstrip('.')}.{again}"
        )
