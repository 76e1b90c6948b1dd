"""A kind's JSON Schema, in the subset that Lichtblick reads, and flat copies of what that cannot express.

Its reader drops a whole channel unless every field has one plain `type`, every object has `properties`, and
every array has one kind of item that is neither an array nor bytes. It follows no `$ref`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from msgspec import Struct

from testbed.bus.messages import MALFORMED

FLAT = "_flat"

Schema = dict[str, Any]
_SCALARS = {bool: "boolean", str: "string", int: "integer", float: "number"}
_KEPT = ("type", "title", "description", "enum", "contentEncoding")
_SEPARATORS = bytes.maketrans(b"[],", b"   ")
_NULL = msgspec.Raw(b"null")


class ViewerSchema:
    """What a channel of one kind declares, and what its messages gain.

    A field that may be null, or is a matrix, is copied as NAME_flat: absent when null, and row by row.
    `keys` gives, by a field's name, the keys to declare in a dictionary, such as the run's cars.
    """

    def __init__(self, kind: type[Struct], keys: Mapping[str, Iterable[str]]) -> None:
        whole = msgspec.json.schema(kind)
        self._definitions: dict[str, Schema] = whole["$defs"]
        self._keys, self._matrices = keys, set[str]()
        self._root: str = whole["$ref"]
        own = self._definitions[self._root.rpartition("/")[2]]
        declared = self._plain(whole) or {}
        if declared.get("type") != "object":
            declared = {"type": "object", "properties": {}}
        self._copied: dict[str, bytes] = {}  # each with its copy's key, as JSON
        fields = own.get("properties", {}) if own.get("additionalProperties", True) else {}
        for name, field in fields.items():
            wanted = name not in declared["properties"] and name + FLAT not in fields
            if wanted and (copy := self._copy(name, field)):
                declared["properties"][name + FLAT] = copy
                self._copied[name] = f'"{name}{FLAT}":'.encode()
        self.text = msgspec.json.encode(declared)
        picked = msgspec.defstruct("Picked", [(name, msgspec.Raw, _NULL) for name in self._copied])
        self._pick = msgspec.json.Decoder(picked).decode
        self._names = [name.encode() for name in self._copied]

    def extended(self, message: bytes) -> bytes:
        """An encoded message with its copies. Bytes are spliced, since this runs for every record."""
        for wanted in self._names:
            if message.find(wanted) >= 0:
                break
        else:
            return message
        try:
            picked = self._pick(message)
        except MALFORMED:
            return message
        parts = [message.rstrip()[:-1]]
        for name, key in self._copied.items():
            if (value := getattr(picked, name)) == _NULL:
                continue
            if name in self._matrices:
                if not (value := bytes(value)).startswith(b"[") or b'"' in value:  # a faulty peer's
                    continue
                value = b"[%s]" % b",".join(value.translate(_SEPARATORS).split())
            parts.append(key + value)
        return b",".join(parts) + b"}"

    def _copy(self, name: str, field: Schema) -> Schema | None:
        given = [option for option in field.get("anyOf", [field]) if option.get("type") != "null"]
        if len(given) != 1:
            return None
        if plain := self._plain(given[0], name, (self._root,)):
            return None if plain.get("properties") == {} else plain
        row = self._plain(given[0]["items"]) if isinstance(given[0].get("items"), dict) else None
        if row and row.get("items", {}).get("type") in ("number", "integer"):
            self._matrices.add(name)
            return {"type": "array", "items": row["items"], "description": f"The rows of `{name}`, joined."}
        return None

    def _plain(self, schema: Schema, name: str = "", within: tuple[str, ...] = ()) -> Schema | None:
        """As much of a schema as the subset can say without calling a valid message invalid, if anything."""
        if reference := schema.get("$ref"):
            target = self._definitions[reference.rpartition("/")[2]]
            return None if reference in within else self._plain(target, name, (*within, reference))
        if "anyOf" in schema:
            return _common([self._plain(option, name, within) for option in schema["anyOf"]])
        plain = {key: schema[key] for key in _KEPT if key in schema}
        if "enum" in schema:
            kinds = {_SCALARS.get(type(choice)) for choice in schema["enum"]}
            plain["type"] = kinds.pop() if len(kinds) == 1 else None
        if plain.get("type") == "object":
            fields = dict(schema.get("properties", {}))
            if isinstance(value := schema.get("additionalProperties"), dict):
                fields |= dict.fromkeys(self._keys.get(name, ()), value)
            parts = {key: part for key, field in fields.items() if (part := self._plain(field, key, within))}
            required = [key for key in schema.get("required", ()) if key in parts]
            return plain | {"properties": parts} | ({"required": required} if required else {})
        if plain.get("type") == "array":
            items = schema.get("prefixItems") or [schema.get("items") or {}]
            item = _common([self._plain(item, "", within) for item in items])
            usable = item and item["type"] != "array" and "contentEncoding" not in item
            return plain | {"items": item} if usable else None
        return plain if plain.get("type") in _SCALARS.values() else None


def _common(options: list[Schema | None]) -> Schema | None:
    """The one schema that covers all of these, if there is one."""
    if all(option == options[0] for option in options):
        return options[0]
    kinds = {option and option["type"] for option in options}
    if kinds <= {"number", "integer"}:
        return {"type": "number"}
    return None
