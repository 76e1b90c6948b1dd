"""From a scenario file to a plan for one lab."""

from testbed.moved import forward

__getattr__ = forward(__name__)
