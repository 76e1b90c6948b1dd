"""What a plug-in's file says of itself, read without running it."""

import ast
import codecs
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import PurePosixPath
from typing import NamedTuple

from testbed.plugins.kinds import PluginError

DATA = "FILES"  # a plug-in's own list of the data files that it reads
_BY_NAME = ("import_module", "__import__")
_BY_PATH = ("spec_from_file_location", "SourceFileLoader", "run_path")
_GENERATORS = ("default_rng", "RandomState", "Random", "SystemRandom", "SeedSequence", "PCG64", "MT19937")


class Needs(NamedTuple):
    """What one file draws on."""

    data: list[str]
    imports: frozenset[str]
    flaw: str | None  # why that may not be all
    unseeded: list[int]  # the lines that make a generator with no seed


@lru_cache(maxsize=4096)
def needs(name: str, content: bytes) -> Needs:
    """Of the file that has this path in its source."""
    tree = parsed(name, content)
    (data, flaw), calls = _data(tree), [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    loads = [call.lineno for call in calls if _called(call) in _BY_PATH]
    if loads and not flaw and not any(file.endswith(".py") for file in data):
        flaw = f"{loads[0]}: a file that is run by its path escapes the hash; import it, or list it in {DATA}"
    unseeded = [one.lineno for one in calls if _called(one) in _GENERATORS and not (one.args or one.keywords)]
    return Needs(data, frozenset(imported(tree, name.count("/"))), flaw and f"{name}:{flaw}", unseeded)


def parsed(name: str, content: bytes) -> ast.Module:
    """Its tree, or where Python cannot read it."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise PluginError(f"{name} is in UTF-16, which Python does not read; save it as UTF-8")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(content, name)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        line, text = getattr(error, "lineno", None) or 1, getattr(error, "msg", error)
        raise PluginError(f"{name}:{line}: {type(error).__name__}: {text}") from None


def imported(tree: ast.Module, depth: int) -> Iterator[str]:
    """The top-level modules that a file so many folders down may import."""
    for node in ast.walk(tree):
        match node:
            case ast.Import():
                yield from (alias.name.partition(".")[0] for alias in node.names)
            case ast.ImportFrom() if node.level in (0, depth + 1):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                yield from (name.partition(".")[0] for name in names)
            case ast.Call(args=[ast.Constant(str(name)), *_]) if _called(node) in _BY_NAME:
                top = name.removeprefix("." * (depth + 1)).partition(".")[0]
                yield from [top] if top.replace("-", "_").isidentifier() else ()


def defined(node: ast.AST) -> Iterator[str]:
    """The names that it gives a function, a class or a value."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield child.name
        elif isinstance(child, ast.Assign | ast.AnnAssign):
            targets = child.targets if isinstance(child, ast.Assign) else [child.target]
            yield from (target.id for target in targets if isinstance(target, ast.Name))
        else:
            yield from defined(child)


def _called(call: ast.Call) -> str:
    return str(getattr(call.func, "attr", None) or getattr(call.func, "id", ""))


def _data(tree: ast.Module) -> tuple[list[str], str | None]:
    """The files that it lists, and any line that sets the list in a way that only running it would tell."""
    paths: list[PurePosixPath] = []
    understood = None
    for statement in tree.body:
        match statement:
            case ast.Assign([ast.Name() as target], ast.List(items) | ast.Tuple(items)) | ast.AnnAssign(
                ast.Name() as target, _, ast.List(items) | ast.Tuple(items)
            ) if target.id == DATA:
                own = [PurePosixPath(str(item.value)) for item in items if isinstance(item, ast.Constant)]
                if len(own) == len(items) and not any(one.is_absolute() or ".." in one.parts for one in own):
                    paths, understood = own, target
    for node in ast.walk(tree):
        match node:
            case ast.Name(name, ast.Store()) | ast.Attribute(ast.Name(name), "append" | "extend" | "insert"):
                if name == DATA and node is not understood:
                    return [], (
                        f"{node.lineno}: {DATA} lists, in quotes, files beside or below it. Set it once, at "
                        f'the top level, as in {DATA} = ["weights.npz"]; or give this another name'
                    )
    return list(map(str, paths)), None
