"""The bridge: a ROS 2 node that exchanges lines of JSON with its agent, over the socket on standard input.

It runs on the lab's own ROS Python (3.8 or newer) and imports nothing of ours, so it has the lab's
distribution, middleware and message packages. Each request names the fields to read or write. It stops the
car by itself when its agent ends or falls silent. Times are the machine's monotonic clock.
"""

from __future__ import annotations

import importlib
import json
import os
import select
import signal
import socket
import sys
import threading
import time
from collections import deque
from functools import reduce
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, LivelinessPolicy, QoSProfile, ReliabilityPolicy

BEAT, REPORT = 0.05, 0.25
DEADMAN = 0.35  # without a line from the agent
STALE = 0.2  # a command that waited so long, as in a frozen bridge, must not undo the watchdog's stop
STOPS = 5  # a beat apart, since a best-effort subscriber asks for nothing again
NO_DEADLINE = 10**15  # nanoseconds; middlewares differ in how they write infinity


def read(message: Any, path: str) -> Any:
    """A field, or None if this distribution's type lacks it."""
    value = reduce(lambda part, name: getattr(part, name, None), path.split("."), message)
    return value.tolist() if hasattr(value, "tolist") else value


def demands(qos: Any) -> list[str]:
    """The policies by which an endpoint asks for more than a plain stream."""
    policies = {
        "transient local durability": qos.durability == DurabilityPolicy.TRANSIENT_LOCAL,
        "a deadline": 0 < qos.deadline.nanoseconds < NO_DEADLINE,
        "manual liveliness": qos.liveliness == LivelinessPolicy.MANUAL_BY_TOPIC,
        "a liveliness lease": 0 < qos.liveliness_lease_duration.nanoseconds < NO_DEADLINE,
    }
    return [name for name, applies in policies.items() if applies]


class End:
    """Our publisher or subscription on one topic."""

    def __init__(self, bridge: Bridge, key: int, topic: dict[str, Any]) -> None:
        self.bridge, self.key, self.name, self.types = bridge, key, topic["name"], topic["types"]
        self.use, self.sends = topic["use"], topic["use"] in ("command", "output")
        self.type = ""
        self.error: str | None = None
        self.publisher: Any = None
        self.heard: deque[tuple[float, float | None]] = deque(
            maxlen=100
        )  # when, and how long after its stamp
        if len(self.types) == 1:
            self.open(next(iter(self.types)))

    def open(self, name: str) -> None:
        """A best-effort subscriber hears any publisher, and a reliable publisher reaches either kind."""
        self.type, node, qos = name, self.bridge.node, QoSProfile(depth=100)
        try:
            self.kind = getattr(importlib.import_module(f"{name.split('/')[0]}.msg"), name.split("/")[-1])
            if self.sends:
                self.publisher = node.create_publisher(self.kind, self.name, QoSProfile(depth=1))
                return
            if self.use == "latched":
                qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
            else:
                qos.reliability = ReliabilityPolicy.BEST_EFFORT
            node.create_subscription(self.kind, self.name, self.hear, qos)
        except Exception as error:
            self.error = f"{type(error).__name__}: {error}".splitlines()[0]

    def hear(self, message: Any) -> None:
        """Pass on a row for the message, or for each of its transforms: the stamp, and then the fields."""
        now, wall, rows = time.monotonic(), time.time(), []
        for part in getattr(message, "transforms", [message]):
            stamp = part.header.stamp.sec + part.header.stamp.nanosec / 1e9
            rows.append([stamp, *(read(part, path) for path in self.types[self.type])])
            if part is not message:
                self.bridge.frames.add(part.child_frame_id.lstrip("/"))
        self.heard.append((now, wall - rows[0][0] if rows and rows[0][0] else None))
        self.bridge.say({"key": self.key, "at": now, "wall": wall, "rows": rows})

    def publish(self, fields: dict[str, Any], age: float = 0.0) -> None:
        """A field that is not given is zero, so an empty command is a stop."""
        if self.publisher is None:
            return
        message = self.kind()
        for path, value in fields.items():
            *parents, last = path.split(".")
            setattr(reduce(getattr, parents, message), last, value)
        if hasattr(message, "header"):
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(
                int((time.time() - age) * 1e9), 10**9
            )
        self.publisher.publish(message)

    def report(self, now: float) -> dict[str, Any]:
        """Its `TopicState`. A topic that may have any of several types is opened once that is known."""
        node = self.bridge.node
        look = node.get_subscriptions_info_by_topic if self.sends else node.get_publishers_info_by_topic
        peers = [
            {"node": one.node_name, "type": one.topic_type, "demands": demands(one.qos_profile)}
            for one in look(self.name)
        ]
        if not self.type and (fitting := [peer["type"] for peer in peers if peer["type"] in self.types]):
            self.open(fitting[0])
        span = self.heard[-1][0] - self.heard[0][0] if self.heard else 0.0
        lost = not peers and self.use not in ("latched", "output")
        return {
            "domain": os.environ.get("ROS_DOMAIN_ID") or "0",
            "error": self.error,
            "peers": peers,
            "others": self.bridge.others() if lost else {},
            "matched": self.publisher.get_subscription_count() if self.publisher else 0,
            "silent": now - self.heard[-1][0] if self.heard else None,
            "rate": (len(self.heard) - 1) / span if span else 0.0,
            "offset": min((delay for _, delay in self.heard if delay is not None), default=None),
            "frames": sorted(self.bridge.frames),
        }


class Bridge:
    """One thread obeys the agent and never writes to it, so an agent that reads no more delays no stop."""

    def __init__(self, line: socket.socket) -> None:
        self.node = rclpy.create_node(
            f"smc_testbed_{os.getpid()}", enable_rosout=False, start_parameter_services=False
        )
        self.line = line
        self.ends: dict[int, End] = {}
        self.unopened: deque[Any] = deque()
        self.frames: set[str] = set()  # that any transform has named
        self.moving: End | None = None
        self.owed: list[End] = []  # stops that are yet to be repeated
        self.obeyed, self.stopped, self.repeated = time.monotonic(), 0.0, 0.0

    def say(self, message: dict[str, Any]) -> None:
        """Write to the agent."""
        self.line.sendall(json.dumps(message).encode() + b"\n")

    def others(self) -> dict[str, list[str]]:
        """The domain's topics, apart from our own."""
        own = {end.name for end in self.ends.values()} | {"/parameter_events", "/rosout"}
        return {name: types for name, types in self.node.get_topic_names_and_types() if name not in own}

    def obey(self) -> None:
        """Until the agent has gone, and the car has been stopped."""
        rest, heard = b"", time.monotonic()
        try:
            while True:
                if select.select([self.line], [], [], BEAT / 2)[0]:
                    if not (data := self.line.recv(65536)):
                        return
                    *lines, rest = (rest + data).split(b"\n")
                    heard = time.monotonic()
                    for line in lines:
                        self.do(json.loads(line))
                self.obeyed = now = time.monotonic()
                if self.moving and now - heard > DEADMAN:
                    self.stop(self.moving)
                elif self.owed and now - self.repeated >= BEAT:
                    self.repeated = now
                    self.owed.pop().publish({})
        except ConnectionError:
            pass
        finally:
            if self.moving:
                self.stop(self.moving)
            for end in self.owed:
                time.sleep(BEAT)
                end.publish({})

    def do(self, request: dict[str, Any]) -> None:
        """One line from the agent. An empty one only shows that it lives."""
        if "open" in request:
            self.unopened.append(request["open"])
        elif end := self.ends.get(request.get("key", -1)):
            age = time.monotonic() - request["at"]
            if end.use != "command":
                end.publish(request["fields"], age)
            elif not request["fields"] or age > STALE:
                self.stop(end)
            else:
                self.moving, self.owed = end, []
                end.publish(request["fields"])

    def stop(self, end: End) -> None:
        """Publish a stop, which is repeated if the car was moving."""
        end.publish({})
        if self.moving:
            self.moving, self.owed = None, [end] * (STOPS - 1)
        self.stopped = self.repeated = time.monotonic()

    def serve(self) -> None:
        """Hear ROS. The agent gets a beat only while both threads work."""
        executor, obeying = SingleThreadedExecutor(), threading.Thread(target=self.obey)
        executor.add_node(self.node)
        obeying.start()
        beat = report = 0.0
        about = {"python": sys.executable, "middleware": rclpy.get_rmw_implementation_identifier()}
        try:
            while obeying.is_alive():
                while self.unopened:
                    key, topic = self.unopened.popleft()
                    self.ends[key] = End(self, key, topic)
                executor.spin_once(timeout_sec=BEAT / 2)
                if (now := time.monotonic()) >= beat:
                    beat = now + BEAT
                    self.say({"beat": self.obeyed, "stopped": self.stopped})
                if now >= report:
                    report = now + REPORT
                    self.say({"topics": {key: end.report(now) for key, end in self.ends.items()}, **about})
        except ConnectionError:
            pass
        finally:
            self.line.shutdown(socket.SHUT_RD)
            obeying.join()
            self.node.destroy_node()


if __name__ == "__main__":
    # Over shared memory, a node that starts or freezes can block its peers for longer than a time-out.
    os.environ.setdefault("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")
    rclpy.init()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # it ends with its agent, never before
    Bridge(socket.socket(fileno=0)).serve()
    rclpy.shutdown()
