"""The plug-in files that this process may run: those that its user named, or that were deployed with it.

A plan, whether from the bus or from a recording, can only choose among them, by hash.
"""

import os
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePath

from testbed.hiding import OURS
from testbed.plugins.kinds import PluginError
from testbed.plugins.sources import Source, read_source
from testbed.schema.plugins import PluginUse

FOLDER = "code"  # in an agent's configuration
DEEPEST, MOST_FILES = 3, 300  # of what is looked at in a lab's folder
_NOT_THE_LABS = {*OURS, "tests", "benchmarks", "runs", "build", "node_modules", "site-packages"}
_HUB_ONLY = {"experiments", "calibration", "fabric", "pytest", "setuptools"}

_by_hash: dict[tuple[str, str], Source] = {}
_by_name: dict[str, Source] = {}
_unreadable: dict[str, str] = {}
_turn = threading.Lock()


def admit(name: str, source: Source) -> Source:
    """Let this source be run. `name` is its file as the inventory would have it."""
    _by_hash[source.main, source.sha256] = _by_name[str(PurePath(name))] = source
    return source


def pinned(uses: Iterable[PluginUse]) -> dict[str, Source]:
    """The sources of those of a plan's plug-ins that are files, by name."""
    return {use.file: source for use in uses if (source := with_hash(use.file, use.sha256))}


def named(name: str) -> Source | None:
    """The newest source of this name."""
    if name in _unreadable:
        raise PluginError(_unreadable[name])
    return _by_name.get(str(PurePath(name)))


def with_hash(file: str, sha256: str) -> Source | None:
    """The source that a plan pins."""
    return _by_hash.get((PurePath(file).name, sha256))


def layout(source: Source) -> dict[str, Path]:
    """Its files by their paths in an agent's configuration, the main one first."""
    names = sorted(source.places, key=lambda name: name != source.main)
    return {f"{FOLDER}/{source.sha256[:12]}/{name}": source.places[name] for name in names}


def admit_shipped(folder: Path, mains: Mapping[str, str]) -> None:
    """Admit what came with an agent's configuration: for each name, its main file there."""
    for name, main in mains.items():
        try:
            admit(name, read_source(folder / main))
        except PluginError as error:  # under an older Python than the hub's; it may never be asked for
            _unreadable[name] = str(error)


def admit_sent(name: str, source: Source) -> None:
    """Admit a source from another machine. Its files are written out, for the plug-in to find its data."""
    with _turn:
        folder = Path(_scratch().name, source.sha256)
        for file, content in source.contents.items():
            if not (folder / file).exists():
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_bytes(content)
        admit(name, read_source(folder / source.main))


@cache
def _scratch() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="plugins.")


def lab_sources(folder: Path) -> dict[str, Source]:
    """Every file in a lab's folder that could be a plug-in, since a deploy knows no scenario."""
    sources = {}
    for _, file in zip(range(MOST_FILES), _python_files(folder), strict=False):
        with suppress(PluginError):  # a run that names it says what is wrong
            source = read_source(file, [folder])
            if source.names and not source.first_imports & _HUB_ONLY:
                sources[file.relative_to(folder).as_posix()] = source
    return sources


def _python_files(folder: Path) -> Iterator[Path]:
    """The shallowest first."""
    level = [folder]
    for _ in range(DEEPEST):
        entries = [entry for parent in level for entry in _entries(parent)]
        yield from (entry for entry in entries if entry.suffix == ".py" and entry.name != "fabfile.py")
        level = [entry for entry in entries if entry.name not in _NOT_THE_LABS and os.path.isdir(entry)]  # noqa: PTH112


def _entries(folder: Path) -> list[Path]:
    with suppress(OSError):
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "__")))
        if not any(entry.name in ("pyvenv.cfg", "conda-meta") for entry in entries):
            return entries
    return []
