"""How the processes talk: the messages, who may send each, keys, and the one clock."""

from testbed.moved import forward

__getattr__ = forward(__name__)
