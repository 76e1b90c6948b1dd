"""The `testbed` command."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import BackendOption, InventoryOption, new_app, run_app, say
from testbed.errors import InputError, LabError
from testbed.lab import latch

if TYPE_CHECKING:
    from testbed.lab.estop import Answer

NOWHERE = "there is no lab in or above {}. Go to its folder, or give --inventory."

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

    It works from any folder inside the lab. It exits with 1 if a car did not confirm or no lab was found.

    Example: testbed estop, and later: testbed estop --release
    """
    if release:
        for folder in _labs_to_release(inventory):
            latch.release(folder)
        print("The emergency stop is released. No car moves until a run is started.")
        return
    who, (labs, failures) = latch.signature("testbed estop"), _labs_to_stop(inventory)
    for folder in labs or ([] if inventory else [Path()]):  # the packaged lab may be about to run from here
        try:
            latch.set_latch(folder, who)
        except OSError as error:
            failures.append(f"the stop could not be latched, so a new run would start: {error}.")

    from testbed.lab.estop import tell_cars

    failures += _list_confirmations(tell_cars(labs, who)) if labs else []
    if failures:
        raise LabError("\n".join(failures))
    print("Runs are refused until `testbed estop --release`.")


def _absolute(named: Path) -> Path:
    """Without `..`. An inventory that is a link belongs to the folder that the link is in."""
    if os.path.isdir(named):  # noqa: PTH112 - pathlib raises for a closed folder
        return Path(os.path.realpath(named))
    return Path(os.path.realpath(named.parent), named.name)


def _labs_to_stop(inventory: Path | None) -> tuple[list[Path], list[str]]:
    """The labs, and what went wrong in finding them. A slip in --inventory must still stop the cars."""
    if inventory is None:
        labs = latch.labs_around(Path.cwd())
        return labs, [] if labs else [f"NO CAR WAS STOPPED: {NOWHERE.format(Path.cwd())}"]
    if lab := latch.lab_named(named := _absolute(inventory)):
        return [lab], []
    slip = f"{inventory} is neither a lab's inventory nor its folder"
    if labs := latch.labs_around(named) or latch.labs_around(Path.cwd()):
        instead = f"so the stop went to the lab in {' and '.join(map(str, labs))}"
        return labs, [f"{slip}, {instead}. If you meant another, IT WAS NOT STOPPED: correct --inventory."]
    return [], [f"NO CAR WAS STOPPED: {slip}, and there is no lab around it or here. Correct --inventory."]


def _labs_to_release(inventory: Path | None) -> list[Path]:
    """Unlike a stop, a release never goes to a lab that may not be the one that was meant."""
    if inventory is None:
        if labs := latch.labs_around(Path.cwd(), or_latched=True):
            return labs
        raise LabError(f"nothing was released: {NOWHERE.format(Path.cwd())}")
    named = _absolute(inventory)
    if lab := latch.lab_named(named) or (named if latch.engaged(named) else None):
        return [lab]
    raise InputError(f"there is no lab at {inventory}, so nothing was done. Correct --inventory.")


def _list_confirmations(answers: "list[Answer]") -> list[str]:
    """Print the cars that confirmed, and give the failures. Beside a live bus, a dead one is a leftover."""
    live, failures = [answer for answer in answers if answer.reached], []
    for answer in answers:
        if answer.problem and (answer.reached or not live):
            failures.append(f"no car of {answer.state} confirmed: {answer.problem}.")
        elif answer.problem:
            say(f"warning: {answer.state} was left out: {answer.problem}.")
        failures += [f"{car} did not confirm: {why.rstrip('.')}." for car, why in answer.cars.items() if why]
    if not answers:
        say(
            "warning: NO CAR WAS TOLD, since this lab's folder has no started agent on record. "
            "Cars that another copy of it or another laptop runs must be stopped there."
        )
    elif not failures:
        print("Every car was told to stop.")
    if cars := [car for answer in live for car, why in answer.cars.items() if not why]:
        print(f"Confirmed by {', '.join(cars)}.")
    advice = "Cut the power of any car that moves. Runs are refused until `testbed estop --release`."
    return [*failures, advice] if failures else []


def main() -> None:
    """The entry point."""
    run_app(app)


if __name__ == "__main__":
    main()
