"""Plug-ins that installed packages add, through their entry points."""

import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from testbed.hiding import OURS, SHARED_FOLDERS
from testbed.plugins.kinds import Kind, PluginError
from testbed.plugins.sources import Source, read_package

_imported_by_us: set[str] = set()
_drivers: dict[str, Source] = {}  # as they were when they were loaded, which is once
_turn = threading.RLock()  # a Dask worker runs several plans at once


def entry_point(kind: Kind, name: str) -> EntryPoint:
    """The entry point of this name."""
    added = entry_points(group=kind.group)
    if name not in added.names:
        known = ", ".join([*kind.built_in, *sorted(added.names)])
        raise PluginError(
            f"unknown {kind.name} {name!r}; choose from {known}, or name a file as FILE.py:NAME"
        )
    return added[name]


def source_of(point: EntryPoint) -> Source:
    """Its module or package, and whatever else of its distribution that imports. None of it is run."""
    top, folder = point.module.partition(".")[0], None
    with _turn, suppress(ImportError, ValueError):
        spec = None if top in OURS else find_spec(top)
        if spec and (place := next(iter(spec.submodule_search_locations or ()), spec.origin)):
            folder = Path(place).parent
    if folder is None:
        return Source(point.value, {}, {}, frozenset())
    listed = {file.parts[0].removesuffix(".py") for file in (point.dist and point.dist.files) or ()}
    among_others = top in listed or folder.name in SHARED_FOLDERS  # and not in a checkout of its own
    return read_package(folder, top, listed.__contains__ if among_others else bool)


def held_source(kind: Kind, point: EntryPoint) -> Source:
    """The source of the code that this process would run."""
    return (None if kind.per_run else _drivers.get(point.value)) or source_of(point)


def load(point: EntryPoint, source: Source, afresh: bool) -> Any:
    """What it points at. Modules that the user's own program imported are theirs, and stay as they are."""
    tops = {name.partition("/")[0].removesuffix(".py") for name in source.contents}
    with _turn:
        _imported_by_us.update(tops - sys.modules.keys())
        for name, module in list(sys.modules.items()) if afresh else ():
            is_ours = name.partition(".")[0] in tops & _imported_by_us
            if is_ours and str(getattr(module, "__file__", "")).endswith(".py"):  # extensions load only once
                del sys.modules[name]
        code = point.load()
        if not afresh:
            _drivers[point.value] = source
        return code


def all_hashes() -> Iterator[str]:
    """The hash of every plug-in that is installed here."""
    everything = entry_points()
    for group in sorted(group for group in everything.groups if group.startswith("smc_testbed.")):
        for point in sorted(everything.select(group=group), key=lambda point: point.name):
            with suppress(PluginError):
                yield source_of(point).sha256
