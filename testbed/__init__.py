"""The lab as a distributed system: its inventory, bus, clock, recordings and deployment."""

from testbed.errors import InputError, LabError

__all__ = ["InputError", "LabError"]
