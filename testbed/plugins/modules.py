"""Runs a source as modules of its own, so that no two instances share as much as a global variable.

Python's own import would keep one copy for the process, let the lab's file names collide with libraries',
and read the files again after they were hashed.
"""

import builtins
import importlib
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from testbed.hiding import OURS, SHARED_FOLDERS
from testbed.plugins.sources import Source

ROOT = "_plugin"


class Modules:
    """One copy of a source's modules, each run when it is first imported."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._loaded = {"": ModuleType(ROOT)}
        self._tops = {
            name.partition("/")[0].removesuffix(".py") for name in source.contents if _is_code(name)
        }
        self._builtins = vars(builtins) | {"__import__": self._import}
        self._libraries = {*OURS, *sys.stdlib_module_names}
        self._importlib = ModuleType("importlib")  # as the plug-in sees it
        vars(self._importlib).update(__getattr__=partial(getattr, importlib), import_module=self._by_name)

    def main(self) -> ModuleType:
        """The plug-in's own file."""
        name = self._source.main.removesuffix(".py")
        if name in self._source.imports:  # such as a selectors.py that imports Python's
            self._tops.discard(name)
        return self._run(name, self._source.main)

    def _module(self, name: str) -> ModuleType | None:
        parent, _, leaf = name.rpartition(".")
        owner = self._module(parent) if name not in self._loaded else None
        if owner is not None and name not in self._loaded:  # its package may have imported it just now
            stem, files = name.replace(".", "/"), self._source.contents
            file = next((file for file in (f"{stem}/__init__.py", f"{stem}.py") if file in files), None)
            if file or any(other.startswith(f"{stem}/") for other in files):
                setattr(owner, leaf, self._run(name, file))
        return self._loaded.get(name)

    def _run(self, name: str, file: str | None) -> ModuleType:
        module = self._loaded[name] = sys.modules[f"{ROOT}.{name}"] = ModuleType(f"{ROOT}.{name}")
        if file is not None:  # dataclasses look for their module in `sys.modules`
            self._source.check(file)
            place, package = str(self._source.places[file]), ".".join([ROOT, *file.split("/")[:-1]])
            vars(module).update(__file__=place, __package__=package, __builtins__=self._builtins)
            exec(compile(self._source.contents[file], place, "exec", dont_inherit=True), vars(module))
        return module

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        if not level and name.partition(".")[0] not in self._tops:
            self._require_library(name.partition(".")[0])
            library = builtins.__import__(name, globals, locals, fromlist or (), level)
            return self._importlib if library is importlib else library
        if level:
            package = (globals or {})["__package__"].split(".")
            if level > len(package):
                raise ImportError("a relative import cannot leave the plug-in's folder")
            name = ".".join([*package[1 : len(package) - level + 1], *filter(None, [name])])
        if (module := self._module(name)) is None:
            raise ModuleNotFoundError(f"No module named {name!r}")
        for member in fromlist or ():
            if not hasattr(module, member):
                self._module(f"{name}.{member}".lstrip("."))
        return module if fromlist else self._loaded[name.partition(".")[0]]

    def _by_name(self, name: str, package: str | None = None) -> ModuleType:
        name = resolve_name(name, package).removeprefix(f"{ROOT}.")
        return self._import(name, fromlist=["__name__"])

    def _require_library(self, name: str) -> None:
        """Refuse a module of the lab's that Python itself would load: it is neither hashed nor shipped."""
        if name in self._libraries:
            return
        folders = [folder.resolve() for folder in self._source.folders]
        places = [folder / f"{name}{suffix}" for folder in folders for suffix in (".py", "")]
        with suppress(ImportError, ValueError):
            if spec := find_spec(name):
                found = [spec.origin] if spec.has_location else spec.submodule_search_locations or ()
                places = [Path(str(place)).resolve() for place in found]
        compiled = {place.resolve() for place in self._source.places.values() if not _is_code(place.name)}
        for place in (place for place in places if place.exists() and place not in compiled):
            for inner in (place.relative_to(folder) for folder in folders if place.is_relative_to(folder)):
                if SHARED_FOLDERS.isdisjoint(inner.parts):
                    raise ImportError(_stray(inner))
        self._libraries.add(name)


def _stray(file: Path) -> str:
    module = ".".join([*file.parts[:-1], file.stem]).removesuffix(".__init__")
    plain = f"Write `import {module}`, with no change to sys.path; or move it out of the lab's folder"
    fix = plain if file.suffix in (".py", "") else "List it in FILES"
    return f"{file.as_posix()} is the lab's, but would be neither hashed nor shipped with the plug-in. {fix}"


def _is_code(name: str) -> bool:
    return name.endswith(".py")
