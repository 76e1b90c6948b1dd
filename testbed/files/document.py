"""A YAML or JSON file that people write: read it, change it from the command line, and check it."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import msgspec.inspect

from testbed.errors import InputError
from testbed.files.convert import INVALID, Converter, fold
from testbed.files.text import read_text
from testbed.files.tree import MAX_DEPTH, Key, Keys, Node, Problem, as_key, parse

MAX_DOCUMENT_BYTES = 1_000_000
MAX_REPORTED = 100

T = TypeVar("T")


class Document:
    """A parsed file that knows the line of each of its values."""

    def __init__(self, path: Path, root: Node, problems: list[Problem]) -> None:
        self.path = path
        self._root = root
        self._problems = problems

    @property
    def data(self) -> Any:
        """The contents as plain dicts and lists. A duplicate key is an error here too."""
        _refuse(self._problems)
        return {} if self._root.value is None else self._root.plain()

    def override(self, key: str, text: str) -> None:
        """Set the value at a dotted `key` to the YAML in `text`, as `--set KEY=VALUE` does."""
        source = f"--set {key}"
        parts = [part.strip() for part in key.split(".")]
        if not all(parts) or len(parts) > MAX_DEPTH:
            raise InputError(f"{source}: is not a key; write it like `speed` or `timeline.0.at`.")
        value, problems = parse(text, source, numbered=False)
        self._root = _replaced(self._root, parts, value)
        self._problems += problems

    def at(self, key: str) -> Any:
        """The plain value at a dotted `key`, or None."""
        return self._node(key, None).plain()

    def widen(self, key: str, inner: str, default: str | None) -> None:
        """Turn a lone value at `key`, or `default` for none, into a block that has it under `inner`."""
        node = self._node(key, default)
        if not isinstance(node.value, dict | list | None):
            self._root = _replaced(self._root, key.split("."), node._replace(value={inner: node}))

    def inherit(self, key: str, other: str, default: str) -> None:
        """Give `key` the value of the `other` key, or `default` if that has none."""
        self._root = _replaced(self._root, key.split("."), self._node(other, default))

    def _node(self, key: str, default: str | None) -> Node:
        node = self._root
        for part in key.split("."):
            if (found := _find(node, part)) is None:
                return Node(default, str(self.path), text=default or "")
            node = node.value[found]
        return node

    def convert(self, kind: type[T], check: Callable[[T], Iterable[tuple[Keys, str]]] | None = None) -> T:
        """The contents as `kind`, or one InputError with all that is wrong, a mistake to a line.

        `check` holds the rules that span sections: it yields the keys at fault and what to do about them.
        """
        converter = Converter()
        value: T = converter.convert(self._root, msgspec.inspect.type_info(kind), ())
        problems = self._problems + converter.problems
        if check is not None and value is not INVALID:
            problems += [Problem(self._closest(keys), keys, message) for keys, message in check(value)]
        _refuse(problems)
        return value

    def _closest(self, keys: Keys) -> Node:
        """The node at `keys`, or the innermost one on the way there when the rest was left out."""
        node = self._root
        for key in keys:
            if (found := _find(node, str(key))) is None:
                break
            node = node.value[found]
        return node


def read_document(path: str | Path) -> Document:
    """Read a YAML or JSON file."""
    root, problems = parse(read_text(path, MAX_DOCUMENT_BYTES), str(path))
    if root.value is None:
        raise InputError(f"{path}: is empty, or holds only comments.")
    return Document(Path(path), root, problems)


def parse_document(text: str, name: str | Path) -> Document:
    """Read YAML or JSON from text, which errors call `name`."""
    return Document(Path(name), *parse(text, str(name)))


def _refuse(problems: list[Problem]) -> None:
    lines = list(dict.fromkeys(map(str, sorted(problems, key=lambda problem: problem.node.line))))
    if len(lines) > MAX_REPORTED:
        lines[MAX_REPORTED:] = [f"... and {len(lines) - MAX_REPORTED} more"]
    if lines:
        raise InputError("\n".join(lines))


def _find(node: Node, part: str) -> Key | None:
    """The key or index of `node` that `part` names."""
    if isinstance(node.value, list):
        index = as_key(part)
        return index if isinstance(index, int) and -len(node.value) <= index < len(node.value) else None
    keys: list[Key] = list(node.value) if isinstance(node.value, dict) else []
    matches = [key for key in keys if str(key) == part] or [key for key in keys if fold(key) == fold(part)]
    return matches[0] if matches else None


def _replaced(node: Node, parts: list[str], value: Node) -> Node:
    """A copy of `node` with `value` at `parts`: an alias may share the original."""
    if not parts:
        return value
    key = _find(node, parts[0])
    if isinstance(node.value, list):
        if key is None:
            count = len(node.value)
            raise InputError(f"{value.source}: no item `{parts[0]}` in a list of {count}; count from 0.")
        items = list(node.value)
        items[int(key)] = _replaced(items[int(key)], parts[1:], value)
        return node._replace(value=items)
    if not isinstance(node.value, dict):
        node = Node({}, value.source)
    key = as_key(parts[0]) if key is None else key
    child = _replaced(node.value.get(key, Node(None, value.source)), parts[1:], value)
    return node._replace(value={**node.value, key: child})
