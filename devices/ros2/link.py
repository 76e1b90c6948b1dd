"""An agent's end of its bridge, which it starts, and replaces if that dies or freezes."""

import json
import logging
import math
import socket
import tempfile
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from subprocess import Popen
from typing import Any, NamedTuple

import msgspec

from testbed.deploy.steward.ros import SLOWEST_START, end_bridge, start_bridge, why_ended
from testbed.lab.ros_diagnosis import TopicState, describe, diagnose
from testbed.schema.inventory import Ros
from testbed.schema.ros import Topic, domain_of

BEAT = 0.05
SILENT = 0.3  # a bridge whose last beat is this old may not be passing commands on
FROZEN = 2.0  # and after so long it is replaced
RETRY = 5.0  # after one that did not start
DISCOVERY = 2.5  # for which a topic's silence proves nothing
STARTING = "its ROS 2 bridge is starting."

log = logging.getLogger(__name__)


class Heard(NamedTuple):
    """One message or transform."""

    arrived: float
    wall: float  # the same moment, by this machine's wall clock
    stamp: float
    fields: list[Any]


class Channel:
    """One topic on a bridge."""

    def __init__(self, link: "Link", key: int, topic: Topic) -> None:
        self.link, self.key, self.topic = link, key, topic
        self.state = TopicState()
        self.inbox: deque[Heard] = deque(maxlen=2000)
        self.outdated = False  # whether its first message has come since `state` was reported

    @property
    def problem(self) -> str | None:
        """Why it is silent, with the fix."""
        if self.link.problem:
            return self.link.problem
        problem = diagnose(self.topic, self.state)
        too_early = self.outdated or time.monotonic() - self.link.up_since < DISCOVERY
        return STARTING if problem and too_early else problem

    def __str__(self) -> str:
        return describe(self.topic, self.state)

    def take(self) -> list[Heard]:
        """What `Link.pump` has found for it."""
        heard = list(self.inbox)
        self.inbox.clear()
        return heard

    def send(self, fields: dict[str, Any], age: float = 0.0) -> None:
        """Publish a message, if the bridge is up."""
        self.link.write({"key": self.key, "at": time.monotonic() - age, "fields": fields})


class Link:
    """One bridge. The drivers of one agent get the same from `shared`, and each calls `release`."""

    def __init__(self, ros: Ros | None) -> None:
        self.up_since = math.inf
        self.stopped = -math.inf  # when the bridge last published a stop
        self._ros = msgspec.to_builtins(ros or Ros()) | {"domain": domain_of(ros or Ros())}
        self._channels: list[Channel] = []
        self._users = 1
        self._failure: str | None = None
        self._line: socket.socket | None = None
        self._unsent = self._unread = b""
        self._beat = self._wrote = self._pumped = -math.inf
        self._start()

    @classmethod
    def shared(cls, ros: Ros | None) -> "Link":
        """This process's bridge with these settings."""
        key = msgspec.json.encode(ros)
        if (link := _shared.get(key)) is not None and link._users:
            link._users += 1
        else:
            link = _shared[key] = cls(ros)
        return link

    @property
    def problem(self) -> str | None:
        """Why it is not up."""
        if self.up_since == math.inf:
            return self._failure or STARTING
        return (
            None if self.works else "its ROS 2 bridge does not answer: see whether the machine is overloaded."
        )

    @property
    def works(self) -> bool:
        """Whether it was passing commands on a moment ago, as of the last `pump`."""
        return self._line is not None and self._pumped - self._beat < SILENT

    def open(self, topic: Topic) -> Channel:
        """Subscribe or advertise."""
        self._channels.append(channel := Channel(self, len(self._channels), topic))
        self.write({"open": [channel.key, msgspec.to_builtins(topic)]})
        return channel

    def filenos(self) -> list[int]:
        """What to wait on."""
        return [self._line.fileno()] if self._line else []

    def write(self, request: dict[str, Any]) -> None:
        """Send a line, or keep it for when there is room."""
        if self._line is not None:
            self._unsent += json.dumps(request).encode() + b"\n"
            self._wrote = time.monotonic()
            with suppress(OSError):  # `pump` finds out why
                self._unsent = self._unsent[self._line.send(self._unsent) :]

    def pump(self) -> None:
        """Sort what has arrived into the channels, and show the bridge that this process lives."""
        now = time.monotonic()
        if now - self._pumped > SILENT:  # this process was held up, and a full socket holds up the bridge
            self._beat = max(self._beat, now - SILENT / 2) if self.works else self._beat
        self._pumped = now
        if self._line is None:
            if now >= self._due:
                self._start()
        elif not self._read(self._line):
            self._lose("ended")
        elif now > self._due:
            self._lose("froze")
        elif now - self._wrote >= BEAT and self.up_since < math.inf:
            self.write({})

    def release(self) -> None:
        """With its last user, the bridge ends. It first stops a car that it had set going."""
        self._users -= 1
        if not self._users and self._line is not None:
            self._line.close()
            self._line, self._due = None, math.inf
            end_bridge(self._process, 1.0)
            self._log.close()

    def _start(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._process: Popen[bytes]
        self._process, self._line = start_bridge(
            self._ros, str(Path(__file__).with_name("bridge.py")), self._log
        )
        self._line.setblocking(False)
        self._unsent = self._unread = b""
        self._beat = -math.inf
        self._pumped = time.monotonic()
        self._due = self._pumped + SLOWEST_START
        for channel in self._channels:
            self.write({"open": [channel.key, msgspec.to_builtins(channel.topic)]})

    def _read(self, line: socket.socket) -> bool:
        """Say whether the bridge is still there."""
        try:
            while data := line.recv(1 << 16):
                *lines, self._unread = (self._unread + data).split(b"\n")
                for said in map(json.loads, lines):
                    self._hear(said)
                self._due = self._pumped + FROZEN
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _hear(self, said: dict[str, Any]) -> None:
        if "rows" in said:
            channel = self._channels[said["key"]]
            channel.inbox.extend(Heard(said["at"], said["wall"], row[0], row[1:]) for row in said["rows"])
            channel.outdated = channel.state.silent is None
        elif "beat" in said:
            self._beat, self.stopped = max(self._beat, said["beat"]), max(self.stopped, said["stopped"])
            self.up_since, self._failure = min(self.up_since, self._pumped), None
        else:
            for key, state in said["topics"].items():
                channel = self._channels[int(key)]
                channel.state, channel.outdated = msgspec.convert(state, TopicState), False

    def _lose(self, how: str) -> None:
        assert self._line is not None
        was_up = self.up_since < math.inf
        self._process.kill()
        threading.Thread(target=self._process.wait, daemon=True).start()  # dying can take longer than a step
        failure = f"its ROS 2 bridge {how}, so another is starting." if was_up else why_ended(self._log)
        if failure != self._failure:
            log.warning("%s", failure)
        self._line.close()
        self._log.close()
        self._line, self._failure, self.up_since = None, failure, math.inf
        self._due = self._pumped + (0.0 if was_up else RETRY)
        for channel in self._channels:
            channel.state, channel.outdated = TopicState(), False


_shared: dict[bytes, Link] = {}
