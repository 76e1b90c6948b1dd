"""The value of `--level`, for commands that have no scenario to set it in."""

import math
from collections.abc import Mapping, Sequence

import msgspec

from testbed.errors import InputError
from testbed.files import parse_document
from testbed.schema.events import Level


def read_level(text: str, levels: Mapping[int, Sequence[float]]) -> Level:
    """One of `levels`, or a box."""
    try:
        level: Level = msgspec.convert(parse_document(text, "--level").data, Level)
        box = levels[level] if isinstance(level, int) else level
        if len(box) == 4 and math.isfinite(sum(box)):
            return level
    except (msgspec.ValidationError, KeyError):
        pass
    raise InputError(
        f"--level {text}: choose from this run's levels, {', '.join(map(str, levels))}, "
        "or give four bounds above 0, as [x,y,heading,speed]."
    )
