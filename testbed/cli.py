"""What every command line shares: common options, where text goes, and the exit status.

Command modules import their heavy dependencies inside the command, so that `--help` answers at once.
"""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import InputError, LabError
from testbed.errors import say as say

InventoryOption = Annotated[
    Path | None,
    typer.Option("--inventory", metavar="FILE", help="The lab's inventory (default: ./inventory.yaml)."),
]
BackendOption = Annotated[
    str | None,
    typer.Option("--backend", metavar="B", help="virtual, bench or hardware, in place of the inventory's."),
]


def new_app() -> typer.Typer:
    """A command line with plain help text, which loads faster than the rich kind."""
    return typer.Typer(
        add_completion=False,
        no_args_is_help=True,  # where there are subcommands
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def run_app(app: typer.Typer) -> None:
    """Run a command line, turning a user's mistake into one message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() != "utf-8":
            stream.reconfigure(errors="backslashreplace")  # a pipe on Windows has no σ
    try:
        app()
    except LabError as error:
        say(f"error: {error}")
        sys.exit(error.exit_status)
    except OSError as error:
        if error.filename is None:
            raise
        taken = isinstance(error, FileExistsError) and Path(error.filename).is_file()
        say(f"error: {error.filename}: {'a file has this name; give another' if taken else error.strerror}.")
        sys.exit(InputError.exit_status)


def run_command(command: Callable[..., None]) -> None:
    """Run one function as a whole command line. Its docstring is the help and ends with an example."""
    app = new_app()
    app.command()(command)
    run_app(app)
