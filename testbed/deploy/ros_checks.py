"""Tries a process's ROS 2 on its own host: for `fab deploy` that it starts, for `fab doctor` each topic."""

from collections.abc import Iterator
from typing import Any

import msgspec

from testbed.bus.routes import MOCAP
from testbed.deploy.findings import Finding
from testbed.deploy.fleet import Member
from testbed.deploy.needs import Facts
from testbed.errors import LabError
from testbed.lab.release import source_files
from testbed.lab.ros_diagnosis import TopicState, describe, diagnose
from testbed.schema.inventory import Device, OptiTrack
from testbed.schema.ros import Topic, domain_of, parts_of, topics_of

LISTEN = 3.0  # discovery can take seconds
WAITS = "An F1TENTH car's waits for a first command, which its agent sends once deployed."


def check_ros(member: Member, facts: Facts) -> None:
    """Refuse to deploy where the set-up files do not give a Python with rclpy."""
    if (owner := _owner(member)) and "error" in (found := _try(member, owner, facts, [], 0.0)):
        raise LabError(found["error"])


def ros_findings(member: Member, facts: Facts, reported: str | None) -> Iterator[Finding]:
    """Nothing is published. What its running agent has `reported` is not said again."""
    if (owner := _owner(member)) is None:
        return
    topics = [topic for part in parts_of(owner) for topic in topics_of(owner, part)]
    if "error" in (found := _try(member, owner, facts, topics, LISTEN)):
        yield Finding("problem", found["error"])
        return
    yield Finding("ok", f"rclpy runs on {found['python']}, with {found['middleware']}")
    for key, topic in enumerate(topics):
        state = msgspec.convert(found["topics"].get(str(key), {}), TopicState)
        if topic.use == "latched":
            continue
        if (problem := diagnose(topic, state)) is None:
            yield Finding("ok", describe(topic, state))
        elif topic.key.endswith("odometry") and "sends nothing" in problem and not member.state.running:
            yield Finding("warning", f"{problem} {WAITS}")
        elif problem not in (reported or ""):
            yield Finding("problem", problem)


def _owner(member: Member) -> Device | OptiTrack | None:
    owner = member.lab.inventory.optitrack if member.name == MOCAP else member.device
    return owner if member.lab.backend == "hardware" and owner and owner.ros else None


def _try(member: Member, owner: Device | OptiTrack, facts: Facts, topics: list[Topic], seconds: float) -> Any:
    assert owner.ros is not None
    return member.link.call(
        "try_ros",
        ros=msgspec.to_builtins(owner.ros) | {"domain": domain_of(owner.ros)},
        source=source_files()["devices/ros2/bridge.py"].read_text("utf-8"),
        topics=msgspec.to_builtins(topics),
        seconds=seconds,
        variables=facts.environment,
    )
