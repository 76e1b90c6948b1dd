"""The `testbed` command."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import BackendOption, InventoryOption, new_app, run_app, say
from testbed.errors import InputError

app = new_app()


@app.callback()
def testbed() -> None:
    """Describe, check and stop a lab. Example: testbed check"""


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="[DIR]", show_default=False)] = Path()) -> None:
    """Write a commented inventory.yaml and a fabfile.py.

    Example: testbed init my-lab
    """
    from testbed.lab.opening import TEMPLATE

    names = ("inventory.yaml", "fabfile.py")
    if all((folder / name).exists() for name in names):
        raise InputError(f"{folder / names[0]} and {names[1]} exist already. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        if (folder / name).exists():
            say(f"Kept the existing {folder / name}.")
        else:
            (folder / name).write_bytes((TEMPLATE / name).read_bytes())
            print(f"Wrote {folder / name}")
    enter = "" if folder == Path() else f"cd {shlex.quote(str(folder))} && "
    say(f"Next: {enter}fab deploy && python -m experiments.run degrade_gps")


@app.command()
def check(
    inventory: InventoryOption = None,
    backend: BackendOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print it with defaults filled in.")] = False,
) -> None:
    """Validate the inventory and the calibration files that it names. Nothing is contacted.

    Example: testbed check --json
    """
    import msgspec

    from testbed.lab.opening import open_lab

    lab = open_lab(inventory, backend)
    lab.check_files()
    if as_json:
        print(msgspec.json.format(msgspec.json.encode(lab.inventory)).decode())
    else:
        devices = ", ".join(f"{name} ({device.role})" for name, device in lab.inventory.devices.items())
        print(f"{inventory or lab.file.name} is valid. Backend: {lab.backend}. Devices: {devices or 'none'}.")


@app.command()
def estop(
    inventory: InventoryOption = None,
    backend: BackendOption = None,
    release: Annotated[bool, typer.Option("--release", help="Allow runs again.")] = False,
) -> None:
    """Stop every car now, on every backend, and refuse runs until the stop is released.

    Example: testbed estop, and later: testbed estop --release
    """
    from testbed.lab import estop as stop

    named = inventory or Path()
    folder = (named if named.is_dir() else named.parent).absolute()
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}, so nothing was done. Correct --inventory.")
    if release:
        stop.release(folder)
        print("The emergency stop is released. No car moves until a run is started.")
        return
    if stop.engage(folder):
        print("Every car was told to stop.")
    else:
        say(
            f"warning: no lab started from {folder} answered. If yours runs from elsewhere, give --inventory."
        )
    print("Runs are refused until `testbed estop --release`.")


def main() -> None:
    """The entry point."""
    run_app(app)


if __name__ == "__main__":
    main()
