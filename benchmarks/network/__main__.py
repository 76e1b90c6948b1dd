"""Print the table, a section at a time."""

import os
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.network.sections import SECTIONS, bursts, loss, quiet
from benchmarks.network.trees import Tree
from testbed.cli import run_command, say
from testbed.errors import InputError, LabError
from tests.release import unpack_release


def main(
    names: Annotated[
        list[str] | None, typer.Argument(help=f"Of {', '.join(SECTIONS)}. Default: all.")
    ] = None,
) -> None:
    """Measure today's code beside the first release. Needs root, nftables and an idle machine.

    Example: python -m benchmarks.network loss quiet
    """
    if unknown := set(names or ()).difference(SECTIONS):
        raise InputError(f"there is no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}.")
    chosen, missed = [SECTIONS[name] for name in names or SECTIONS], 0
    if os.geteuid() != 0 and {loss, bursts, quiet}.intersection(chosen):
        raise LabError(
            "loss, bursts and quiet make network namespaces. Run this as root, or name the others."
        )
    with tempfile.TemporaryDirectory() as folder:
        try:
            release = Tree(unpack_release(Path(folder)))
        except LookupError as error:
            raise LabError(str(error)) from None
        print("| Measure | The release | `paper` | `robust` | Target |\n|---|---|---|---|---|")
        for section in chosen:
            say(f"Measuring {section.__name__}")
            for row in section(release):
                print(row, flush=True)
                missed += not row.is_met
    if missed:
        raise LabError(f"missed {missed} of the targets.")


if __name__ == "__main__":
    run_command(main)
