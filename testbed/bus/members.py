"""Whom the broker serves: each process that has joined, by its name, its connection and its datagrams."""

import logging
import math
import socket

from testbed.bus.channel import Channel
from testbed.bus.routes import HUB_NAMES
from testbed.bus.sealing import fresh_keys
from testbed.bus.ways import Twins
from testbed.bus.wire import Hello

MAX_MESSAGES_A_SECOND = 2_000  # from one process of a device; the busiest sends about 150
MAX_BYTES_A_SECOND = 20_000_000
QUIET_AFTER = 5.0  # nothing more is sent to one that has been silent for so long
FORGET_AFTER = 60.0  # until then its keys hold, so that it is back with its first datagram
SPARE = b"spare"  # release 1's agents keep further connections, whose routing ids begin so

log = logging.getLogger(__name__)


class Member:
    """One process on the bus, with what it has sent in the current second."""

    def __init__(self, address: bytes, name: str, now: float) -> None:
        self.address, self.name, self.label = address, name, name.encode()
        self.heard = self.heard_by_tcp = self._second = now
        self.channel: Channel | None = None
        self.twins = Twins()
        self.refused = False
        self.hello = Hello(-math.inf)
        self._limited = name not in HUB_NAMES  # what those send grows with the lab
        self._messages = self._bytes = 0

    def within_limits(self, size: int, now: float) -> bool:
        """Count a message."""
        if now - self._second >= 1:
            self._second, self._messages, self._bytes, self.refused = now, 0, 0, False
        self._messages += 1
        self._bytes += size
        within = self._messages <= MAX_MESSAGES_A_SECOND and self._bytes <= MAX_BYTES_A_SECOND
        return within or not self._limited


class Members:
    """Several may have one name, as every command on the hub uses the runner's key."""

    def __init__(self, datagrams: socket.socket) -> None:
        self.named: dict[str, list[Member]] = {}
        self.sessions: dict[bytes, Member] = {}
        self._connected: dict[bytes, Member] = {}
        self._datagrams, self._indexed = datagrams, -math.inf

    def at(self, address: bytes, name: str, now: float) -> Member:
        """Who has just spoken over this connection, which the key of `name` opened."""
        if now - self._indexed > QUIET_AFTER:
            self._index(now)
        member = self._connected.get(address)
        if member is None or member.name != name:
            if not address.startswith(SPARE):
                log.info("%s joined", name)
            member = self._connected[address] = Member(address, name, now)
            self._index(now)
        member.heard = member.heard_by_tcp = now
        return member

    def greet(self, member: Member, hello: Hello, now: float) -> Member:
        """Give it keys, or those that it had over an earlier connection."""
        if hello.ticket != member.hello.ticket:
            known = (one for one in self.named.get(member.name, ()) if one.hello.ticket == hello.ticket)
            if (earlier := next(known, None)) is None:
                while (keys := fresh_keys()).session in self.sessions:
                    pass
                member.channel = Channel(self._datagrams, keys)
            elif hello.sent <= earlier.hello.sent:  # the last words of a connection that it has given up
                return earlier
            else:
                del self._connected[earlier.address]
                earlier.address, earlier.heard, earlier.heard_by_tcp = member.address, now, now
                member = self._connected[member.address] = earlier
            self._index(now)
        member.hello = hello
        return member

    def _index(self, now: float) -> None:
        """Forget the silent. The hub's own agents greet each second, so this is never long left undone."""
        self._indexed = now
        members = [member for member in self._connected.values() if now - member.heard < FORGET_AFTER]
        self._connected = {member.address: member for member in members}
        self.sessions = {member.channel.keys.session: member for member in members if member.channel}
        self.named = {}
        for member in members:
            if not member.address.startswith(SPARE):
                self.named.setdefault(member.name, []).append(member)
