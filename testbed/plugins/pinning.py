"""From a name, as the user gave it, to the code that it stands for now. None of that code is run."""

import difflib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from testbed.plugins import installed, shelf
from testbed.plugins.kinds import DRIVE, IMU, POSE_SOURCE, SENSOR, Kind, PluginError
from testbed.plugins.sources import read_source
from testbed.schema.inventory import Device
from testbed.schema.plugins import Options, PluginUse


class Slot(NamedTuple):
    """A plug-in that the inventory names."""

    keys: tuple[str, str]  # where, in its device's entry
    kind: Kind
    name: str
    options: Options


def slots(device: Device) -> Iterator[Slot]:
    """Those of a device."""
    for kind, board in ((DRIVE, device.drive), (IMU, device.imu)):
        if board is not None:
            yield Slot((kind.name, "driver"), kind, board.driver, board.options)
    if device.sensor is not None:
        yield Slot(("sensor", "kind"), SENSOR, device.sensor.kind, device.sensor.options)


def split(name: str) -> tuple[str, str] | None:
    """The file and the name in it, if this is FILE.py:NAME or a file alone."""
    file, _, member = name.rpartition(":")
    return (name, "") if name.endswith(".py") else (file, member) if file.endswith(".py") else None


def pin(kind: Kind, name: str, options: Options, folder: Path, lab: Path) -> PluginUse:
    """Find a plug-in, and admit its file. A relative path starts at `folder`; `lab` is the lab's folder."""
    if name in kind.built_in:
        return PluginUse(name, options)
    if (parts := split(name)) is None:
        point = installed.entry_point(kind, name)
        package = f"{point.dist.name} {point.dist.version}" if point.dist else ""
        return PluginUse(name, options, installed.source_of(point).sha256, package=package)
    typed, member = parts
    file, lab = (folder / Path(typed).expanduser()).absolute(), lab.resolve()
    file = file.parent.resolve() / file.name
    source = read_source(file, [lab] if file.is_relative_to(lab) else [])
    if member not in source.names:
        known = [name for name in source.names if not name.startswith("_") and name != "FILES"]
        close = difflib.get_close_matches(member, known, 1)
        fix = f"did you mean {typed}:{close[0]}?" if close else f"it defines {', '.join(known) or 'nothing'}"
        raise PluginError(f"{typed} defines no `{member}`; {fix}" if member else f"write {typed}:NAME; {fix}")
    place = (file.relative_to(lab) if file.is_relative_to(lab) else file).as_posix()
    for alias in {place} | ({typed} if folder.resolve() == lab else set()):
        shelf.admit(alias, source)
    return PluginUse(name, options, source.sha256, place)


def as_held(kind: Kind, name: str, options: Options) -> PluginUse:
    """A plug-in of the inventory's, as this process has it."""
    if name in kind.built_in:
        return PluginUse(name, options)
    if (parts := split(name)) is None:
        return PluginUse(name, options, installed.held_source(kind, installed.entry_point(kind, name)).sha256)
    if (source := shelf.named(parts[0])) is None:
        raise PluginError(f"the {kind.name} {name} is not here; open its lab first, or run `fab deploy`")
    return PluginUse(name, options, source.sha256, parts[0])


def check_held(agent: str, pinned: Mapping[str, PluginUse]) -> None:
    """Refuse a plan that pins another version of one of this agent's drivers than it has."""
    for kind in (POSE_SOURCE, DRIVE, IMU, SENSOR):
        if (use := pinned.get(f"{agent}/{kind.name}")) and (
            held := as_held(kind, use.name, {}).sha256
        ) != use.sha256:
            raise outdated(kind, use, held)


def outdated(kind: Kind, wanted: PluginUse, held: str) -> PluginError:
    """Why a run that pins one version cannot use another."""
    fix = "Run `fab deploy`" if wanted.file else f"Install the hub's {wanted.package}, or run `fab deploy`"
    return PluginError(
        f"the {kind.name} {wanted.name} is out of date: this copy's hash is {held[:12]}, and the run's is "
        f"{wanted.sha256[:12]}. {fix}"
    )
