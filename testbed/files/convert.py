"""A document's tree to msgspec types, noting every mistake where msgspec would stop at the first."""

import difflib
import math
import operator
import re
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import inspect as types

from testbed.files.tree import Key, Keys, Node, Problem, repeated, scalar

INVALID: Any = object()
"""Stands for a value whose mistake has been noted."""

_BLOCKS = (types.StructType, types.DictType)
_LISTS = (types.CollectionType, types.TupleType)
_NUMBERS = (types.IntType, types.FloatType)
_NOT_FINITE = "{} is not a finite number; give an ordinary one"
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_BOUNDS = {
    "gt": (operator.gt, "more than"),
    "ge": (operator.ge, "at least"),
    "lt": (operator.lt, "less than"),
    "le": (operator.le, "at most"),
}
_NAMES: dict[type, str] = {
    types.IntType: "a whole number",
    types.FloatType: "a number",
    types.StrType: "text",
    types.BoolType: "true or false",
    types.DictType: "a block of `key: value` lines",
}


def fold(key: object) -> str:
    """A key or choice without the differences that do not matter: letter case, and - for _."""
    return str(key).strip().lower().replace("-", "_")


class Converter:
    """Converts nodes, and collects what is wrong with them in `problems`."""

    def __init__(self) -> None:
        self.problems: list[Problem] = []

    def convert(self, node: Node, kind: types.Type, keys: Keys) -> Any:
        """The node's value as `kind`, or INVALID."""
        options = _options(kind)
        if any(isinstance(option, types.AnyType) for option in options):
            return node.plain()
        if node.value is None and _among(options, types.NoneType):
            return None
        if isinstance(node.value, dict | None) and (blocks := _among(options, _BLOCKS)):
            node = node._replace(value=node.value or {})
            if isinstance(blocks[0], types.DictType):
                return self._dict(node, blocks[0], keys)
            return (
                self._tagged(node, blocks, keys)
                if blocks[0].tag_field
                else self._struct(node, blocks[0], keys)
            )
        if isinstance(node.value, list) and (lists := _among(options, _LISTS)):
            return self._list(node, lists[0], keys)
        if not isinstance(node.value, dict | list | None):
            for option in sorted(options, key=lambda option: _preference(node, option)):
                if (value := _scalar(node, option)) is not INVALID:
                    return self._bounded(node, value, option, keys)
        return self._fail(node, keys, _mismatch(node, options))

    def _fail(self, node: Node, keys: Keys, message: str) -> Any:
        self.problems.append(Problem(node, keys, message))
        return INVALID

    def _bounded(self, node: Node, value: Any, kind: types.Type, keys: Keys) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return self._fail(node, keys, _NOT_FINITE.format(node.text))
        limits = [
            (*_BOUNDS[name], limit) for name in _BOUNDS if (limit := getattr(kind, name, None)) is not None
        ]
        if not all(holds(value, limit) for holds, _, limit in limits):
            wanted = " and ".join(f"{words} {limit:.10g}" for _, words, limit in limits)
            return self._fail(node, keys, f"{node.text} is out of range; it must be {wanted}")
        if (step := getattr(kind, "multiple_of", None)) and value % step:
            return self._fail(node, keys, f"{node.text} must be a multiple of {step:g}")
        if (pattern := getattr(kind, "pattern", None)) and not re.search(pattern, value):
            return self._fail(node, keys, f"{_shown(node)} must match the pattern {pattern}")
        if (least := getattr(kind, "min_length", None)) and len(value) < least:
            return self._fail(node, keys, f"has a length of {len(value)}; it needs at least {least}")
        if (most := getattr(kind, "max_length", None)) is not None and len(value) > most:
            return self._fail(node, keys, f"has a length of {len(value)}; it takes at most {most}")
        return value

    def _list(self, node: Node, kind: Any, keys: Keys) -> Any:
        count = len(node.value)
        kinds = kind.item_types if isinstance(kind, types.TupleType) else [kind.item_type] * count
        if count != len(kinds):
            commas = count > len(kinds) and any(type(item.value) is int for item in node.value)
            hint = "; a decimal comma splits a number in two, so write 1.5 for 1,5" if commas else ""
            return self._fail(node, keys, f"expected {len(kinds)} values, found {count}{hint}")
        items = [self.convert(item, kinds[index], (*keys, index)) for index, item in enumerate(node.value)]
        if any(item is INVALID for item in items):
            return INVALID
        containers: dict[type, type] = {
            types.ListType: list,
            types.SetType: set,
            types.FrozenSetType: frozenset,
        }
        return self._bounded(node, containers.get(type(kind), tuple)(items), kind, keys)

    def _dict(self, node: Node, kind: types.DictType, keys: Keys) -> Any:
        values, seen, valid = {}, dict[Any, Node](), True
        for typed, child in node.value.items():
            key = self.convert(child._replace(value=typed, text=str(typed)), kind.key_type, (*keys, typed))
            if key is not INVALID and key in seen:
                self.problems.append(repeated(child, seen[key], (*keys, typed)))
            seen[key] = child
            values[key] = self.convert(child, kind.value_type, (*keys, typed))
            valid = valid and key is not INVALID and values[key] is not INVALID
        return self._bounded(node, values, kind, keys) if valid else INVALID

    def _tagged(self, node: Node, kinds: list[Any], keys: Keys) -> Any:
        name, by_tag = kinds[0].tag_field, {kind.tag: kind for kind in kinds}
        rest = {key: child for key, child in node.value.items() if fold(key) != fold(name)}
        given = [child for key, child in node.value.items() if key not in rest]
        choices = types.LiteralType(tuple(by_tag))
        if not given and len(kinds) > 1:
            return self._fail(node, keys, f"missing key `{name}`; give {_describe(choices)}")
        tag = self.convert(given[0], choices, (*keys, name)) if given else kinds[0].tag
        return INVALID if tag is INVALID else self._struct(node._replace(value=rest), by_tag[tag], keys)

    def _struct(self, node: Node, kind: types.StructType, keys: Keys) -> Any:
        if self._is_newer(node, kind, keys):
            return INVALID
        given = self._match_keys(node, kind, keys)
        values = {}
        for field in kind.fields:
            child = given.get(field.encode_name)
            if child is None and field.required:
                message = f"missing key `{field.encode_name}`; give {_describe(field.type)}"
                values[field.name] = self._fail(node, keys, message)
            elif child is not None and not _means_default(child, field):
                values[field.name] = self.convert(child, field.type, (*keys, field.encode_name))
        if any(value is INVALID for value in values.values()):
            return INVALID
        try:
            return kind.cls(**values)
        except ValueError as error:
            return self._fail(node, keys, str(error))

    def _is_newer(self, node: Node, kind: types.StructType, keys: Keys) -> bool:
        """Whether a later release wrote this, in which case its other keys are not ours to judge."""
        known = [field.type for field in kind.fields if field.encode_name == "version"]
        child = next((child for key, child in node.value.items() if fold(key) == "version"), None)
        if not (known and isinstance(known[0], types.LiteralType) and child and type(child.value) is int):
            return False
        newest = max((value for value in known[0].values if isinstance(value, int)), default=child.value)
        if child.value > newest:
            message = f"{child.value} is newer than this release reads (up to {newest}); upgrade smc-testbed"
            self._fail(child, (*keys, "version"), message)
        return bool(child.value > newest)

    def _match_keys(self, node: Node, kind: types.StructType, keys: Keys) -> dict[str, Node]:
        """The block's values by field. A misspelt key counts as the likely one, so it is reported once."""
        exact = [field.encode_name for field in kind.fields]
        names = {fold(name): name for name in exact}
        given: dict[str, Node] = {}
        for key, child in node.value.items():
            name = key if key in exact else names.get(fold(key))
            if name in given:
                self.problems.append(repeated(child, given[name], (*keys, key)))
            elif name is not None:
                given[name] = child
        for key, child in node.value.items():
            if kind.forbid_unknown_fields and fold(key) not in names:
                likely = _nearest(str(key), exact)
                self._fail(child, (*keys, key), f"unknown key; {_key_fix(key, child, likely, exact)}")
                if likely and _could_be(child, kind.fields[exact.index(likely)]):
                    given.setdefault(likely, child)
        return given


def _could_be(node: Node, field: types.Field) -> bool:
    if field.required or (isinstance(node.value, dict) and _among(_options(field.type), _BLOCKS)):
        return True
    return Converter().convert(node, field.type, ()) is not INVALID


def _options(kind: types.Type) -> list[types.Type]:
    if isinstance(kind, types.Metadata):
        return _options(kind.type)
    if isinstance(kind, types.UnionType):
        return [option for member in kind.types for option in _options(member)]
    return [kind]


def _among(options: list[types.Type], wanted: type | tuple[type, ...]) -> list[Any]:
    return [option for option in options if isinstance(option, wanted)]


def _means_default(node: Node, field: types.Field) -> bool:
    if node.value is not None or field.required:
        return False
    options = _options(field.type)
    if _among(options, types.NoneType):
        return not node.text  # `null`, typed out, is None whatever the default
    return bool(_among(options, _BLOCKS)) or _among(options, _LISTS) == options


def _preference(node: Node, kind: types.Type) -> int:
    """Orders a union's members. Text wins over a number that would lose something, such as 007's zeros."""
    if isinstance(kind, types.StrType):
        lossy = type(node.value) is not int or str(node.value) != node.text
        return 1 if isinstance(node.value, str) else 3 if lossy else 6
    if isinstance(kind, types.IntType):
        return 2 if str(node.value) == node.text and type(node.value) is int else 4
    if isinstance(kind, types.FloatType | types.BoolType):
        return 2
    return 0


def _scalar(node: Node, kind: types.Type) -> Any:
    text = node.text.strip()
    number = scalar(text.replace("−", "-")) if isinstance(node.value, str) else node.value
    is_number = type(number) in (int, float)
    if isinstance(kind, types.StrType):
        return node.text
    if isinstance(kind, types.BoolType):
        return _TRUTH.get(text.lower(), INVALID)
    if isinstance(kind, types.FloatType):
        return float(number) if is_number else INVALID
    if isinstance(kind, types.IntType):
        return int(number) if is_number and float(number).is_integer() else INVALID
    if isinstance(kind, types.LiteralType):
        matches = [c for c in kind.values if fold(c) == fold(text) or (is_number and c == number)]
        return text if text in matches else next(iter(matches), INVALID)
    if isinstance(kind, types.EnumType):
        return next((member for member in kind.cls if fold(member.value) == fold(text)), INVALID)
    return INVALID


def _nearest(word: str, valid: Iterable[str]) -> str | None:
    folded = {fold(name): name for name in valid}
    close = difflib.get_close_matches(fold(word), folded, n=1)
    return folded[close[0]] if close else None


def _key_fix(key: Key, node: Node, likely: str | None, valid: list[str]) -> str:
    if str(key).isdigit() and node.value is None:
        return "a decimal comma splits a number in two, so write 1.5 for 1,5"
    if ":" in str(key):
        return "put a space after the colon"
    return f"did you mean `{likely}`?" if likely else f"the keys here are {', '.join(valid)}"


def _mismatch(node: Node, options: list[types.Type]) -> str:
    message = f"expected {' or '.join(filter(None, map(_describe, options)))}, found {_shown(node)}"
    choices = [str(choice) for option in _among(options, types.LiteralType) for choice in option.values]
    if _among(options, _NUMBERS):
        if node.text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            return _NOT_FINITE.format(node.text)
        if re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", node.text):
            return f"{message}; if that is a decimal comma, write {node.text.replace(',', '.')}"
        if re.fullmatch(r"[-+]?[\d.]+ ?[a-zA-Z°%/]+", node.text):
            return f"{message}; give it without a unit, in metres, seconds or radians"
    if likely := _nearest(node.text, choices):
        return f"{message}; did you mean `{likely}`?"
    if _among(options, _LISTS) and node.text:
        return f"{message}; put a list in square brackets"
    if _among(options, _BLOCKS) and re.match(r"\w+(:\S| ?=)", node.text):
        return f"{message}; put a colon and a space after each key"
    return message


def _describe(kind: types.Type) -> str:
    if isinstance(kind, types.UnionType | types.Metadata):
        return " or ".join(filter(None, map(_describe, _options(kind))))
    if isinstance(kind, types.LiteralType):
        return ("one of " if len(kind.values) > 1 else "") + ", ".join(map(str, kind.values))
    if isinstance(kind, types.EnumType):
        return "one of " + ", ".join(str(member.value) for member in kind.cls)
    if isinstance(kind, types.StructType):
        return f"a block with keys such as {', '.join(field.encode_name for field in kind.fields[:4])}"
    if isinstance(kind, types.TupleType):
        return f"a list of {len(kind.item_types)} values"
    return "a list" if isinstance(kind, _LISTS) else _NAMES.get(type(kind), "")


def _shown(node: Node) -> str:
    if isinstance(node.value, dict | list):
        return "a block" if isinstance(node.value, dict) else "a list"
    if node.value is None:
        return "no value"
    return msgspec.json.encode(node.text if len(node.text) <= 60 else node.text[:57] + "...").decode()
