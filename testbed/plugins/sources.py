"""A plug-in's source: its file, the lab's files that it imports, and its data. Reading runs none of it."""

import ast
import hashlib
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

from testbed.hiding import OURS
from testbed.plugins.kinds import PluginError
from testbed.plugins.syntax import defined, imported, needs, parsed


@dataclass(frozen=True)
class Source:
    """The files as they were read, by their paths from the main one's folder."""

    main: str
    contents: dict[str, bytes]
    places: dict[str, Path]
    imports: frozenset[str]  # the packages that they import from elsewhere
    folders: tuple[Path, ...] = ()  # where its imports were looked for

    @cached_property
    def sha256(self) -> str:
        """Of a lone file, what `sha256sum` prints. Of several, the hash of their hashes and names."""
        sums = {name: hashlib.sha256(content).hexdigest() for name, content in sorted(self.contents.items())}
        listing = "".join(f"{digest}  {name}\n" for name, digest in sums.items())
        return next(iter(sums.values())) if len(sums) == 1 else hashlib.sha256(listing.encode()).hexdigest()

    @cached_property
    def names(self) -> list[str]:
        """What the main file defines. What it only imports is not among them."""
        return list(dict.fromkeys(defined(parsed(self.main, self.contents[self.main]))))

    @property
    def first_imports(self) -> set[str]:
        """What the main file imports outside any function or condition."""
        body = parsed(self.main, self.contents[self.main]).body
        plain: list[ast.stmt] = [node for node in body if isinstance(node, ast.Import | ast.ImportFrom)]
        return set(imported(ast.Module(plain, []), 0))

    @property
    def unseeded(self) -> str | None:
        """The first file and line that makes a random generator with no seed."""
        for name, content in self.contents.items():
            with suppress(PluginError):
                if name.endswith(".py") and (lines := needs(name, content).unseeded):
                    return f"{name}:{lines[0]}"
        return None

    def check(self, name: str) -> None:
        """Refuse one of its Python files if that draws on more than the hash covers."""
        if flaw := needs(name, self.contents[name]).flaw:
            raise PluginError(flaw)


def read_source(file: Path, also: Sequence[Path] = (), own: Callable[[str], bool] = bool) -> Source:
    """Imports are looked for beside the file, then in the folders `also`, if `own` allows their name."""
    source = _Reader([file.parent, *also], own).read(file.name, {file.name: file})
    source.check(file.name)
    return source


def read_package(folder: Path, name: str, own: Callable[[str], bool]) -> Source:
    """The same for a module or package that Python would import from this folder."""
    files = _files_of(folder, name)
    return _Reader([folder], own, is_package=True).read(next(iter(files), name), files)


class _Reader:
    def __init__(self, roots: list[Path], own: Callable[[str], bool], is_package: bool = False) -> None:
        self._roots, self._own, self._is_package = roots, own, is_package
        self._sought: set[str] = set()
        self._foreign: set[str] = set()

    def read(self, main: str, files: dict[str, Path]) -> Source:
        contents: dict[str, bytes] = {}
        while unread := [name for name in files if name not in contents]:
            for name in unread:
                try:
                    contents[name] = files[name].read_bytes()
                except OSError as error:
                    raise PluginError(f"cannot read {files[name]}: {error.strerror}") from None
                if name.endswith(".py"):
                    files = self._wanted_by(name, files[name], contents[name], name == main) | files
        return Source(main, contents, files, frozenset(self._foreign), tuple(self._roots))

    def _wanted_by(self, name: str, file: Path, content: bytes, is_main: bool) -> dict[str, Path]:
        try:
            data, imports, *_ = needs(name, content)
        except PluginError:
            if is_main:
                raise
            return {}  # a package may hold a broken file that nothing imports
        if self._is_package:  # whose list of that name may mean something else
            data = [one for one in data if (file.parent / one).is_file()]
        wanted = {str(PurePosixPath(name).parent / one): file.parent / one for one in data}
        for module in imports - self._sought:
            self._sought.add(module)
            foreign = module in OURS or module in sys.stdlib_module_names or not self._own(module)
            found = next(filter(None, (_files_of(root, module) for root in self._roots if not foreign)), {})
            wanted |= found
            self._foreign |= set() if found else {module}
        return wanted


def _files_of(folder: Path, module: str) -> dict[str, Path]:
    lone = folder / f"{module}.py"
    whole = (folder / module / "__init__.py").is_file() or not lone.is_file()
    files = sorted((folder / module).rglob("*.py")) if whole else [lone]
    named = {file.relative_to(folder).as_posix(): file for file in files}
    return {name: file for name, file in named.items() if "/." not in name}
