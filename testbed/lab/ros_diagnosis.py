"""Why a ROS 2 topic is silent, from what a bridge sees of it; for agents, the probe and `fab doctor`."""

import difflib

from msgspec import Struct

from testbed.schema.ros import Topic

SILENCE = 0.25
MOST_LISTED = 6


class Peer(Struct, frozen=True):
    """A publisher of a topic that we hear, or a subscriber to one that we publish."""

    node: str
    type: str
    demands: list[str] = []  # its QoS policies that are not ROS's defaults for a stream


class TopicState(Struct, frozen=True):
    """A topic as a bridge reports it."""

    domain: str = "0"
    error: str | None = None  # from opening it
    peers: list[Peer] = []
    others: dict[str, list[str]] = {}  # while it has no peer: the domain's topics, with their types
    matched: int = 0  # subscribers, to one that we publish
    silent: float | None = None  # seconds since its last message, if it has had one
    rate: float = 0.0
    offset: float | None = None  # this machine's wall clock less the stamp, at the least of late
    frames: list[str] = []  # that any transform has named


def diagnose(topic: Topic, state: TopicState) -> str | None:
    """What is wrong, with the fix. The words stay the same for as long as the cause does."""
    if state.error:
        return (
            f"{topic.name} cannot be opened ({state.error}). Install its message package, or add the "
            "workspace that has it to `ros.setup`."
        )
    if topic.use in ("latched", "output") or state.matched:
        return None
    if state.silent is not None and state.silent < SILENCE:
        return _missing_frames(topic, state)
    commands = topic.use == "command"
    trouble = f"{topic.name} {'reaches no car' if commands else 'is silent'}"
    if not state.peers:
        return (
            f"{trouble}, for its name: {_unknown(topic, state, 'subscribes to' if commands else 'publishes')}"
        )
    if not (fitting := [peer for peer in state.peers if peer.type in topic.types]):
        peer, ours = state.peers[0], " or ".join(name.rpartition("/")[2] for name in topic.types)
        fix = "drive.options.type" if commands else topic.key
        fix += "`, or for a Range give `sensor.position" * (topic.use == "occasional")
        return f"{trouble}, for its type: {peer.node} has it as {peer.type}, not {ours}. Correct `{fix}`."
    peer = fitting[0]
    if commands and peer.demands:
        return (
            f"{trouble}, for its QoS: {peer.node} demands {' and '.join(peer.demands)}, and commands are "
            "reliable and volatile, with no deadline. Give that subscription the default QoS."
        )
    if not commands and "transient local durability" in peer.demands and state.silent is None:
        return (
            f"{trouble}, for its QoS: {peer.node} latches it (transient local) and sends nothing new, and an "
            "old message is no reading. Have it publish steadily."
        )
    if topic.use == "occasional":
        return None
    if commands:
        return f"{trouble}: {peer.node} has its name, type and QoS, but does not connect. Check the firewall."
    return (
        f"{trouble}, though its name, type and QoS are right: {peer.node} "
        f"{'sends nothing' if state.silent is None else 'has stopped sending'}. Check that node and what it "
        "reads or tracks, and the firewall."
    )


def describe(topic: Topic, state: TopicState) -> str:
    """A topic that nothing is wrong with."""
    if topic.use == "command":
        return f"{topic.name} reaches {', '.join(peer.node for peer in state.peers) or 'a subscriber'}"
    if state.silent is None:
        return f"{topic.name} has a publisher, which has sent nothing yet"
    clock = "it has no stamps" if state.offset is None else f"its stamps are {_off(state.offset)}"
    return f"{topic.name} at {state.rate:.0f} Hz; {clock}"


def _off(offset: float) -> str:
    return f"{abs(offset):.3f} s {'behind' if offset >= 0 else 'ahead of'} this machine's clock"


def _missing_frames(topic: Topic, state: TopicState) -> str | None:
    if missing := [frame for frame in topic.frames if frame not in state.frames]:
        return f"{topic.name} has {_some(state.frames)}, but no frame {_some(missing)}. Correct `rigid_body`."
    return None


def _unknown(topic: Topic, state: TopicState, verb: str) -> str:
    others = {name: types for name, types in state.others.items() if name != topic.name}
    fitting = [name for name, types in others.items() if topic.types.keys() & set(types)]
    nobody = f"no node in domain {state.domain} {verb} it"
    if close := difflib.get_close_matches(topic.name, fitting, MOST_LISTED, 0.0) or (
        difflib.get_close_matches(topic.name, others, 1)
    ):
        return f"{nobody}; there is {', '.join(close)}. Start its node, or correct `{topic.key}`."
    return f"{nobody}, or anything like it. Start its node, or check `ros.domain` and RMW_IMPLEMENTATION."


def _some(names: list[str]) -> str:
    return ", ".join(names[:MOST_LISTED]) + " …" * (len(names) > MOST_LISTED) or "nothing"
