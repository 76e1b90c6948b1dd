"""What an instance of a plug-in is told about its run."""

import hashlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from testbed.schema.inventory import Device
from testbed.schema.plugins import PluginValues

if TYPE_CHECKING:
    from numpy.random import Generator

MOST_VALUES = 1000  # between two records, so that a plug-in cannot swamp the bus


class Context:
    """A plug-in gets this by having a parameter called `context`."""

    def __init__(self, kind: str, name: str = "", device: Device | None = None, seed: int = 0) -> None:
        self.name, self.device = name, device
        """The car or sensor that the instance serves, and its entry in the inventory."""
        self.seed = int.from_bytes(hashlib.sha256(f"{seed}/{name}/{kind}".encode()).digest()[:4], "big")
        """Follows from the run's, and differs between devices and between kinds."""
        self._kind, self._values = kind, dict[str, float]()

    @cached_property
    def random(self) -> "Generator":
        """NumPy's generator, from `seed`."""
        from numpy.random import default_rng

        return default_rng(self.seed)

    def record(self, **values: Any) -> None:
        """Put numbers in the recording. An array becomes NAME.0, NAME.1 …; within a step, the last counts."""
        for name, value in values.items():
            self._values.update(_flattened(name, value))
        if len(self._values) > MOST_VALUES:
            self._values.clear()
            raise ValueError(f"`record` takes at most {MOST_VALUES} numbers a step")

    def take(self) -> list[PluginValues]:
        """For the host: what has been recorded since it last asked, as one record or none."""
        values, self._values = self._values, {}
        return [PluginValues(self._kind, self.name, values)] if values else []


def _flattened(name: str, value: Any) -> Iterator[tuple[str, float]]:
    """JSON has no NaN, so a number that is not finite is left out."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        for index, part in enumerate(value):
            yield from _flattened(f"{name}.{index}", part)
    elif not isinstance(value, int | float | None):
        raise TypeError(f"`record` takes numbers and arrays of them, but {name} is a {type(value).__name__}")
    elif value is not None and math.isfinite(value):
        yield name, float(value)
