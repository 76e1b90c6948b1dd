"""A message as it travels, and the two that only a peer and the broker exchange.

A frame is the message's kind, NUL, a peer's name, NUL, then MessagePack. The name is the addressee on the way
to the broker (empty for all who may hear it), and the authenticated sender on the way from it.
"""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

MAX_MESSAGE = 8_000_000  # bytes; a camera image is about 0.3 MB

_encode = msgspec.msgpack.Encoder().encode


class Hello(Struct, frozen=True):
    """A peer's `Echo` over its connection, under which name it goes, so that any release's broker answers.

    `ticket` stays the same when the connection is dialled afresh, and so then do the keys. A peer without one
    knows no datagrams.
    """

    sent: float
    ticket: Annotated[bytes, Meta(max_length=16)] = b""


class Keys(Struct, frozen=True, array_like=True):
    """What seals one peer's datagrams: a key for each direction, and the number by which they are found."""

    session: bytes
    up: bytes
    down: bytes


class Welcome(Struct, frozen=True):
    """The broker's `Echo`. It has `keys` only in answer to a ticket."""

    sent: float
    hub: float
    keys: Keys | None = None


def pack(message: Struct, name: str, kind: str = "") -> bytes:
    """A message's frame."""
    return b"%b\0%b\0%b" % ((kind or type(message).__name__).encode(), name.encode(), _encode(message))
