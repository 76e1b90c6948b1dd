"""Finding a selector or a motion model by name."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from smc.checks import SmcError


def find_plugin(name: Any, built_in: Mapping[str, Any], kind: str) -> Any:
    """A callable as it is, a built-in by name, or else an entry point of the group `smc_testbed.<kind>s`."""
    if callable(name):
        return name
    if not isinstance(name, str):
        raise SmcError(f"a {kind} is a name or a callable, not {name!r}")
    return built_in[name] if name in built_in else _load(name, kind, tuple(built_in))


@cache
def _load(name: str, kind: str, built_in: tuple[str, ...]) -> Any:
    from importlib.metadata import entry_points

    installed = entry_points(group=f"smc_testbed.{kind}s")
    if name not in installed.names:
        known = ", ".join([*built_in, *sorted(installed.names)])
        raise SmcError(f"unknown {kind} {name!r}; choose from {known}")
    try:
        return installed[name].load()
    except Exception as error:
        raise SmcError(f"cannot load the {kind} {name!r} from {installed[name].value}: {error}") from error
