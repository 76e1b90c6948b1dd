"""`--set KEY=VALUE`, where the key may reach into a value that the file gives in short, as a name alone."""

import re
from collections.abc import Mapping, Sequence

from testbed.errors import InputError
from testbed.files import Document

_OPTION = re.compile(r"(selector|estimator|model|controller)\.options\b")
_OF_A_FILE = re.compile(  # a path, or one of the logs that `experiments.logs` reads
    r"((?:cars\.[^.]+\.)?path|truth|odometry|position\.file|sensors\.[^.]+\.file)\.([^\W\d]\w*)"
)
_NAMING = {"file", "shape", "bag"}
_OF_A_SHAPE = {"radius", "length", "yaw", "clockwise"}
_SHAPES = ("circle", "oval", "eight")


def change(document: Document, settings: Sequence[str], defaults: Mapping[str, str]) -> tuple[str, ...]:
    """Make the changes, and give their keys. `defaults` has the names that stand where the file has none."""
    pairs = list(map(_pair, settings))
    inner: dict[str, set[str]] = {}
    for match in filter(None, (_OF_A_FILE.match(key) for key, _ in pairs)):
        inner.setdefault(match[1], set()).add(match[2])

    def block_of(key: str) -> str:
        """The block whose name this key needs. One that is named anew does without the old name."""
        match = _OPTION.match(key) or _OF_A_FILE.match(key)
        return match[1] if match and not inner.get(match[1], set()) & _NAMING else ""

    changed: list[str] = []
    for key, value in sorted(pairs, key=lambda pair: bool(block_of(pair[0]))):  # so that no name undoes them
        block = block_of(key)
        if block.startswith("cars.") and document.at(block) is None:
            document.inherit(block, "path", defaults["path"])
            changed += [f"{block}.file"] if {"path", "path.file"} & set(changed) else []
        if block:
            name = document.at(block) or defaults.get(block)
            is_shape = str(name).lower() in _SHAPES and inner.get(block, set()) & _OF_A_SHAPE
            document.widen(block, "shape" if is_shape else "file" if block in inner else "name", name)
        document.override(key, value)
        changed.append(key)
    return tuple(changed)


def _pair(setting: str) -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: write it as KEY=VALUE, such as speed=1.5.")
    if not value.strip():  # as from an unset shell variable; it must not pass for the default
        raise InputError(f"--set {setting}: give a value after the `=`, or `null` for none.")
    return key.strip(), value
