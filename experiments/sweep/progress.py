"""A sweep in the terminal: a bar or log lines while it runs, and a table when it is over."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from testbed.cli import say

if TYPE_CHECKING:
    from experiments.report import page


@contextmanager
def counting(done: int, total: int, bar: bool) -> Iterator[Callable[[str], None]]:
    """A function to call with each run's name as it ends. Without a `bar` or a terminal, it says a line."""
    console = Console(stderr=True)
    columns = (BarColumn(40), MofNCompleteColumn(), "runs", TimeRemainingColumn())
    progress = Progress(*columns, console=console, transient=True, disable=not (bar and console.is_terminal))
    task = progress.add_task("", total=total, completed=done)

    def count(name: str) -> None:
        progress.advance(task)
        if progress.disable:
            say(f"{progress.tasks[0].completed:.0f}/{total}  {name}")

    progress.start()
    try:
        yield count
    finally:
        progress.live.stop()


def print_table(table: "page.Table") -> None:
    """Print the table on standard output, never wrapped."""
    columns = (
        Column(Text(title), justify="left" if index < table.labels else "right")
        for index, title in enumerate(table.header)
    )
    printed = Table(*columns, box=None, pad_edge=False)
    for row in table.rows:
        printed.add_row(*(Text(cell.replace("\u00a0", " ")) for cell in row))
    Console(width=1000).print(printed)
