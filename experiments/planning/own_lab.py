"""Which lab a scenario runs in."""

from dataclasses import replace
from pathlib import Path

from experiments.planning.scenario import SHIPPED, ScenarioFile
from testbed.cli import say
from testbed.lab.opening import Lab, open_lab


def lab_for(source: ScenarioFile, inventory: Path | str | None = None, backend: str | None = None) -> Lab:
    """That of `inventory`, or else the scenario's own, or else ./inventory.yaml, or else the packaged one."""
    own, folder = source.scenario.inventory, source.folder_of("inventory")
    if inventory is not None or own is None or (folder == SHIPPED and backend not in (None, "virtual")):
        return open_lab(inventory, backend, packaged=True)
    file = folder / Path(own).expanduser()
    say(f"{source.name} runs in its own lab, {file}; --inventory gives it another.")
    lab = open_lab(file, backend)
    return replace(lab, folder=Path.cwd()) if folder == SHIPPED else lab  # nothing is written in the package
