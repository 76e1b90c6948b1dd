"""What a recording holds, how records reach the hub, and the MCAP file."""

from testbed.moved import forward

__getattr__ = forward(__name__)
