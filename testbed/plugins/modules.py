"""Runs a source as modules of its own, so that no two instances share as much as a global variable.

Python's own import would keep one copy for the process, let the lab's file names collide with libraries',
and read the files again after they were hashed.
"""

import builtins
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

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
            return builtins.__import__(name, globals, locals, fromlist or (), level)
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


def _is_code(name: str) -> bool:
    return name.endswith(".py")
