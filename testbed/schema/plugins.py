"""How a scenario names a plug-in, how a plan pins it, and what it puts in the recording."""

import math
from typing import Any

from msgspec import Struct

Options = dict[str, Any]


def check_options(options: Any) -> None:
    """Raise `ValueError` for what would reach an agent, as JSON, other than it was written."""
    if isinstance(options, float) and not math.isfinite(options):
        raise ValueError(f"an option must be a finite number, not {options}")
    if isinstance(options, dict) and not all(isinstance(key, str) for key in options):
        raise ValueError("the keys within an option must be text; put a number in quotes")
    if isinstance(options, dict | list):
        for part in options.values() if isinstance(options, dict) else options:
            check_options(part)


class Named(Struct, frozen=True, forbid_unknown_fields=True):
    """A plug-in with its options."""

    name: str
    options: Options = {}

    def __post_init__(self) -> None:
        check_options(self.options)


class PluginUse(Struct, frozen=True, omit_defaults=True):
    """A plug-in as one run has it. It identifies code and never holds any."""

    name: str
    options: Options = {}
    sha256: str = ""  # of its source; empty for a built-in one
    file: str = ""  # where the hub had it: from the lab's folder, if it lies in there
    package: str = ""  # or the installed package that adds it, with its version


class PluginValues(Struct, frozen=True):
    """What a plug-in passed to `context.record`."""

    kind: str
    device: str  # the car or sensor that this instance serves
    values: dict[str, float]
