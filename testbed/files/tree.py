"""YAML text to a tree whose values remember where and how they were typed."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from testbed.errors import InputError

MAX_DEPTH = 50
MAX_VALUES = 200_000  # with every alias written out

Key = str | int
Keys = tuple[Key, ...]

_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_BASED = re.compile(r"0x[0-9a-fA-F]{1,100}|0o[0-7]{1,100}")
_GROUPED = re.compile(r"[-+]?[0-9]{1,3}(_[0-9]{3}){1,10}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+\.?[0-9]*)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.inf|\.nan", re.IGNORECASE)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_OPENCV_HEADER = re.compile(r"\A%YAML:1\.\d")


class Node(NamedTuple):
    """One value of a document."""

    value: Any  # a dict of nodes, a list of nodes, or a scalar
    source: str  # the file's name, or the flag that gave the value
    line: int = 0  # 0 for a flag
    text: str = ""  # a scalar as typed
    size: int = 1  # of the whole subtree
    depth: int = 0  # likewise

    def plain(self) -> Any:
        """This value as ordinary dicts, lists and scalars."""
        if isinstance(self.value, dict):
            return {key: child.plain() for key, child in self.value.items()}
        if isinstance(self.value, list):
            return [child.plain() for child in self.value]
        return self.value


class Problem(NamedTuple):
    """One mistake in a document."""

    node: Node
    keys: Keys
    message: str

    def __str__(self) -> str:
        place = f"{self.node.source}:{self.node.line}" if self.node.line else self.node.source
        keys = ".".join(map(str, self.keys))
        return ": ".join(filter(None, (place, "" if place == f"--set {keys}" else keys, self.message)))


def scalar(text: str) -> Any:
    """What unquoted text means in YAML 1.2's core schema."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text) or _GROUPED.fullmatch(text):
        return int(text)
    if _BASED.fullmatch(text):
        return int(text, 0)
    if _FLOAT.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return text


def as_key(text: str) -> Key:
    """A key as typed, or as an integer where that loses nothing."""
    return int(text) if _INTEGER.fullmatch(text) and str(int(text)) == text else text


def parse(text: str, source: str, numbered: bool = True) -> tuple[Node, list[Problem]]:
    """The tree of `text`, and the mistakes that did not stop the parser."""
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    text = _OPENCV_HEADER.sub("", text).replace("\xa0", " ")
    text = "\n".join(map(_without_harmless_tabs, text.split("\n")))
    builder = _Builder(YAML(typ="safe", pure=True).parse(text), source, numbered)
    try:
        return builder.document(), builder.problems
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:  # bad directives and escapes
        line, message = _explain(error, text)
        raise builder.refusal(line, message) from None


def _without_harmless_tabs(line: str) -> str:
    """YAML forbids tabs only as indentation, but the parser also stops at those that line up values."""
    content = line.lstrip(" \t")
    indent = line[: len(line) - len(content)]
    if not content or content.startswith("#"):
        indent = indent.replace("\t", " ")
    return indent + content.replace("\t", " ")


def _typed(event: Any) -> tuple[str, bool]:
    """A scalar's text, and whether it was marked as text by quotes, even a word processor's, or a tag."""
    text = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # JSON escapes in pairs
    if not event.style and text[:1] + text[-1:] in ("“”", "‘’", "„“"):
        return text[1:-1], True
    return text, bool(event.style) or str(event.tag).endswith(":str")


def _explain(error: Exception, text: str) -> tuple[int, str]:
    """The line of a syntax error, and what to do about it."""
    if (position := getattr(error, "position", None)) is not None:
        return text.count("\n", 0, position) + 1, "has a character that YAML does not allow; retype the line"
    mark, opened = getattr(error, "problem_mark", None), getattr(error, "context_mark", None)
    if mark is None:
        return 1, f"is not valid YAML ({error})"
    problem, context = getattr(error, "problem", ""), getattr(error, "context", None) or ""
    line = text.split("\n")[min(mark.line, text.count("\n"))]
    if "'\\t'" in problem or "\t" in line[: len(line) - len(line.lstrip())]:
        return mark.line + 1, "has a tab, which YAML does not allow here; use spaces"
    if "escape" in problem or "hexdecimal" in problem:
        return mark.line + 1, "a backslash in double quotes starts an escape; use single quotes or /"
    if opened and ("flow" in context or "quoted" in context):
        return opened.line + 1, f"a bracket or quote here is not closed, or a comma is missing ({problem})"
    if opened and "simple key" in context:
        return opened.line + 1, "is not `key: value`; put a colon and a space after the key"
    return mark.line + 1, f"{problem}; check the indentation, and that each key has a colon and a space"


class _Builder:
    """Builds the tree from the parser's events, so that limits apply before anything large exists."""

    def __init__(self, events: Iterator[Any], source: str, numbered: bool) -> None:
        self.problems: list[Problem] = []
        self._events = events
        self._source = source
        self._numbered = numbered
        self._anchors: dict[str, Node] = {}

    def refusal(self, line: int, message: str) -> InputError:
        return InputError(str(Problem(Node(None, self._source, line * self._numbered), (), message)))

    def document(self) -> Node:
        root = Node(None, self._source, int(self._numbered))
        for event in self._events:
            if _kind(event) == "DocumentStart":
                node = self._node(next(self._events), ())
                if node.value is not None and root.value is not None:
                    raise self.refusal(event.start_mark.line + 1, "a second document starts; remove `---`")
                root = root if node.value is None else node
        return root

    def _node(self, event: Any, keys: Keys) -> Node:
        line, kind = event.start_mark.line + 1, _kind(event)
        node = Node(None, self._source, line * self._numbered)
        if len(keys) > MAX_DEPTH:
            raise self.refusal(line, f"is nested deeper than the limit of {MAX_DEPTH} levels")
        if kind == "Alias":
            if event.anchor not in self._anchors:
                raise self.refusal(
                    line, f"no finished anchor &{event.anchor} is above; define it, or quote it"
                )
            node = self._anchors[event.anchor]
        elif kind == "Scalar":
            text, quoted = _typed(event)
            node = node._replace(value=text if quoted else scalar(text), text=text)
        elif kind == "SequenceStart":
            node = self._sequence(node, keys)
        else:
            node = self._mapping(node, keys)
        if node.size > MAX_VALUES:
            raise self.refusal(line, f"holds more than the limit of {MAX_VALUES} values, aliases included")
        if len(keys) + node.depth > MAX_DEPTH:
            raise self.refusal(line, f"is nested deeper than the limit of {MAX_DEPTH} levels")
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _until(self, end: str) -> Iterator[Any]:
        while _kind(event := next(self._events)) != end:
            yield event

    def _sequence(self, node: Node, keys: Keys) -> Node:
        items: list[Node] = []
        joints, end = "", -2
        for event in self._until("SequenceEnd"):
            items.append(self._node(event, (*keys, len(items))))
            joints += "," if event.start_mark.index == end + 1 else " "
            end = event.end_mark.index
        # [1,5, 2,5] has pairs of whole numbers with no space inside a pair, and a space between pairs.
        paired = "," in joints and ",," not in joints and joints.count(" ") > 1
        if paired and all(type(item.value) is int for item in items):
            message = "looks like decimal commas; write 1.5 for 1,5, or put a space after every comma"
            self.problems.append(Problem(node, keys, message))
        return _holding(node, items, items)

    def _mapping(self, node: Node, keys: Keys) -> Node:
        entries: dict[Key, Node] = {}
        merged: dict[Key, Node] = {}
        merges = []
        for event in self._until("MappingEnd"):
            if _kind(event) != "Scalar":
                raise self.refusal(event.start_mark.line + 1, "a key must be a word or a number")
            text, quoted = _typed(event)
            key = text if quoted else as_key(text)
            line = (event.start_mark.line + 1) * self._numbered
            child = self._node(next(self._events), (*keys, key))._replace(line=line)
            if key == "<<" and not quoted:
                merges.append(child)
                merged = self._merged(child, keys) | merged
            elif key in entries:
                self.problems.append(repeated(child, entries[key], (*keys, key)))
            else:
                entries[key] = child
        return _holding(node, merged | entries, [*merges, *entries.values()])

    def _merged(self, node: Node, keys: Keys) -> dict[Key, Node]:
        entries: dict[Key, Node] = {}
        for block in node.value if isinstance(node.value, list) else [node]:
            if isinstance(block.value, dict):
                entries = block.value | entries
            else:
                self.problems.append(Problem(node, keys, "`<<` takes a block's alias, as in `<<: *car`"))
        return entries


def repeated(node: Node, first: Node, keys: Keys) -> Problem:
    """The mistake of giving one key twice."""
    lines = f", on lines {first.line} and {node.line}" if first.line and node.line else ""
    return Problem(node, keys, f"duplicate key{lines}; remove or rename one")


def _holding(node: Node, value: Any, children: list[Node]) -> Node:
    depth = max((child.depth + 1 for child in children), default=0)
    return node._replace(value=value, size=1 + sum(child.size for child in children), depth=depth)


def _kind(event: Any) -> str:
    return type(event).__name__.removesuffix("Event")
