"""Which plug-in files each of a lab's processes gets, and what is wrong with the inventory's own."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple

from testbed.files.tree import scalar
from testbed.plugins import PluginError, installed, shelf
from testbed.plugins.kinds import POSE_SOURCE, SENSOR
from testbed.plugins.pinning import Slot, pin, slots, split
from testbed.plugins.sources import Source, read_source
from testbed.schema.inventory import Device, Inventory, OptiTrack

Problem = tuple[tuple[str | int, ...], str]


class Code(NamedTuple):
    """Sources as they go with a configuration."""

    mains: dict[str, str]  # each one's main file there, by its name in the lab
    files: dict[str, Path]

    @classmethod
    def of(cls, sources: Mapping[str, Source]) -> "Code":
        """These sources, laid out."""
        layouts = {name: shelf.layout(source) for name, source in sources.items()}
        files = {path: file for layout in layouts.values() for path, file in layout.items()}
        return cls({name: next(iter(layout)) for name, layout in layouts.items()}, files)


def driver_sources(folder: Path, devices: Iterable[Device], optitrack: OptiTrack | None) -> dict[str, Source]:
    """The files that these parts of an inventory name."""
    names = [slot.name for device in devices for slot in slots(device)] + (
        [optitrack.driver] if optitrack else []
    )
    files = {parts[0]: folder / Path(parts[0]).expanduser() for name in names if (parts := split(name))}
    return {
        name: read_source(file, [folder] if file.resolve().is_relative_to(folder.resolve()) else [])
        for name, file in files.items()
    }


def installed_digest() -> bytes:
    """It changes with any installed plug-in, and is empty if there is none."""
    hashes = "".join(installed.all_hashes())
    return hashlib.sha256(hashes.encode()).digest() if hashes else b""


def plugin_problems(inventory: Inventory, folder: Path) -> Iterator[Problem]:
    """Admits the inventory's files as it checks them. None of them is run."""
    poses = Slot(("optitrack", "driver"), POSE_SOURCE, inventory.optitrack.driver, {})
    if problem := _unknown(poses, folder, False):
        yield poses.keys, problem
    for name, device in inventory.devices.items():
        for slot in slots(device):
            if problem := _unknown(slot, folder, bool(device.packages)):
                yield ("devices", name, *slot.keys), problem
            elif str(slot.kind.built_in.get(slot.name)).startswith("devices.uart."):
                here = "devices", name, slot.keys[0]
                if not getattr(device, slot.keys[0]).port:
                    yield here, "missing key `port`; give its serial port"
                for option, value in slot.options.items():
                    if type(scalar(str(value).strip())) not in (int, float):
                        yield (*here, "options", option), f"expected a number, found {value!r}"


def _unknown(slot: Slot, folder: Path, has_packages: bool) -> str | None:
    if split(slot.name):
        try:
            pin(slot.kind, slot.name, {}, folder, folder)
        except PluginError as error:
            return str(error)
    elif slot.name not in slot.kind.built_in and not has_packages:
        known = [*slot.kind.built_in, *entry_points(group=slot.kind.group).names]
        if slot.name not in known:
            package = "install it" if slot.kind is POSE_SOURCE else "list it under `packages`"
            return (
                f"there is no {'sensor' if slot.kind is SENSOR else 'driver'} {slot.name!r}; choose from "
                f"{', '.join(known)}, name a file as FILE.py:NAME, or if a package adds it, {package}"
            )
    return None
