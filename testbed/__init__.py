"""The lab as a distributed system: its inventory, bus, clock, recordings and deployment."""

import testbed.hiding  # before anything that a lab's file could hide
import testbed.moved  # noqa: F401  (earlier releases' import paths)
from testbed.errors import InputError, LabError

__all__ = ["InputError", "LabError"]
