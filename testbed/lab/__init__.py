"""One lab as the hub keeps it: its files and state, its processes, its lock and its emergency stop."""

from testbed.moved import forward

__getattr__ = forward(__name__)
