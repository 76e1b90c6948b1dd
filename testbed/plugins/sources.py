"""A plug-in's source: its file, the lab's files that it imports, and its data. Reading runs none of it."""

import ast
import codecs
import hashlib
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath

from testbed.plugins.kinds import PluginError

OURS = ("smc", "testbed", "devices", "experiments", "calibration")
DATA = "FILES"  # a plug-in's own list of the data files that it reads


@dataclass(frozen=True)
class Source:
    """The files as they were read, by their paths from the main one's folder."""

    main: str
    contents: dict[str, bytes]
    places: dict[str, Path]
    imports: frozenset[str]  # the packages that they import from elsewhere

    @cached_property
    def sha256(self) -> str:
        """Of a lone file, what `sha256sum` prints. Of several, the hash of their hashes and names."""
        sums = {name: hashlib.sha256(content).hexdigest() for name, content in sorted(self.contents.items())}
        listing = "".join(f"{digest}  {name}\n" for name, digest in sums.items())
        return next(iter(sums.values())) if len(sums) == 1 else hashlib.sha256(listing.encode()).hexdigest()

    @cached_property
    def names(self) -> list[str]:
        """What the main file defines. What it only imports is not among them."""
        return list(dict.fromkeys(_defined(_parsed(self.main, self.contents[self.main]))))

    @property
    def first_imports(self) -> set[str]:
        """What the main file imports outside any function or condition."""
        body = _parsed(self.main, self.contents[self.main]).body
        plain: list[ast.stmt] = [node for node in body if isinstance(node, ast.Import | ast.ImportFrom)]
        return set(_imported(ast.Module(plain, []), 0))


def read_source(file: Path, also: Sequence[Path] = (), own: Callable[[str], bool] = bool) -> Source:
    """Imports are looked for beside the file, then in the folders `also`, if `own` allows their name."""
    return _Reader([file.parent, *also], own).read(file.name, {file.name: file})


def read_package(folder: Path, name: str, own: Callable[[str], bool]) -> Source:
    """The same for a module or package that Python would import from this folder."""
    files = _files_of(folder, name)
    return _Reader([folder], own).read(next(iter(files), name), files)


class _Reader:
    def __init__(self, roots: list[Path], own: Callable[[str], bool]) -> None:
        self._roots, self._own = roots, own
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
        return Source(main, contents, files, frozenset(self._foreign))

    def _wanted_by(self, name: str, file: Path, content: bytes, is_main: bool) -> dict[str, Path]:
        try:
            data, imported = _needs(name, content)
        except PluginError:
            if is_main:
                raise
            return {}  # a package may hold a broken file that nothing imports
        wanted = {str(PurePosixPath(name).parent / one): file.parent / one for one in data}
        for module in imported - self._sought:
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


@lru_cache(maxsize=4096)
def _needs(name: str, content: bytes) -> tuple[list[str], frozenset[str]]:
    tree = _parsed(name, content)
    return _data(name, tree), frozenset(_imported(tree, name.count("/")))


def _parsed(name: str, content: bytes) -> ast.Module:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise PluginError(f"{name} is in UTF-16, which Python does not read; save it as UTF-8")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(content, name)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        line, text = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
        raise PluginError(f"{name}:{line}: {type(error).__name__}: {text}") from None


def _imported(tree: ast.Module, depth: int) -> Iterator[str]:
    """The top-level modules that a file so many folders down may import."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth + 1):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.partition(".")[0] for name in names)


def _defined(node: ast.AST) -> Iterator[str]:
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield child.name
        elif isinstance(child, ast.Assign | ast.AnnAssign):
            targets = child.targets if isinstance(child, ast.Assign) else [child.target]
            yield from (target.id for target in targets if isinstance(target, ast.Name))
        else:
            yield from _defined(child)


def _data(name: str, tree: ast.Module) -> list[str]:
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(target)], ast.List(items) | ast.Tuple(items)) if target == DATA:
                paths = [PurePosixPath(str(item.value)) for item in items if isinstance(item, ast.Constant)]
                if len(paths) < len(items) or any(path.is_absolute() or ".." in path.parts for path in paths):
                    raise PluginError(
                        f"{name}:{node.lineno}: {DATA} lists, in quotes, files beside or below it"
                    )
                return list(map(str, paths))
    return []
