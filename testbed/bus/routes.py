"""Who may send each kind of message, and who hears it. The broker and the lockstep host both obey this."""

from collections.abc import Mapping

from testbed.schema.inventory import Device

RUNNER, CENTER, MOCAP, WORLD, BROKER = "runner", "center", "mocap", "world", "broker"
HUB_NAMES = (RUNNER, CENTER, MOCAP, WORLD, BROKER)

# A peer's groups follow from its key. No group of a device with role `target` hears `Truth` or `Scene`.
ROUTES: dict[str, tuple[set[str], set[str]]] = {
    "Status": ({"agent"}, {RUNNER}),
    "Progress": ({"agent"}, {RUNNER}),
    "Records": ({"agent"}, {RUNNER}),
    "RecordsAck": ({RUNNER}, {"agent"}),
    "Prepare": ({RUNNER}, {"agent"}),
    "Start": ({RUNNER}, {"agent"}),
    "Stop": ({RUNNER}, {"agent"}),
    "Cue": ({RUNNER}, {"agent"}),
    "Bound": ({"car"}, {RUNNER}),
    "Finish": ({RUNNER}, {"agent"}),
    "Reserve": ({RUNNER}, {"agent"}),
    "Heartbeat": ({RUNNER}, {"car"}),
    "Estop": ({RUNNER}, {"car", RUNNER}),
    "Stopped": ({"car"}, {RUNNER}),
    "Odometry": ({"car"}, {RUNNER}),
    "Truth": ({MOCAP}, {RUNNER, "vehicle"}),
    "Fix": ({MOCAP}, {"car"}),
    "Beacon": ({"car", "vehicle"}, {"observer"}),
    "MessageA": ({"car"}, {CENTER}),
    "EndService": ({"car"}, {CENTER}),
    "MessageC": ({"observer"}, {CENTER}),
    "MessageB": ({CENTER}, {"car"}),
    "Refusal": ({CENTER}, {"car", "observer"}),
    "Wires": ({WORLD}, {"agent"}),
    "Scene": ({WORLD}, {"observer"}),
    "Look": ({RUNNER}, {"observer", MOCAP}),
    "Snapshot": ({"observer"}, {RUNNER}),
    "MocapFrame": ({MOCAP}, {RUNNER}),
}


def peer_groups(devices: Mapping[str, Device]) -> dict[str, list[str]]:
    """Every peer of a lab with these devices, and the groups that it belongs to."""
    peers = {RUNNER: [RUNNER]} | {name: [name, "agent"] for name in (CENTER, MOCAP, WORLD)}
    for name, device in devices.items():
        member = {"car": device.drive, "observer": device.sells, "vehicle": device.role == "vehicle"}
        peers[name] = ["agent", *(group for group, belongs in member.items() if belongs)]
    return peers


class Router:
    """`ROUTES`, worked out for the peers of one lab."""

    def __init__(self, peers: Mapping[str, list[str]]) -> None:
        self._hearers = {
            (sender, kind): [name for name in peers if hearers.intersection(peers[name])]
            for kind, (senders, hearers) in ROUTES.items()
            for sender in peers
            if senders.intersection(peers[sender])
        }

    def route(self, sender: str, kind: str, to: str = "") -> list[str] | None:
        """Who gets this message: all who may, or only `to`. None if the sender may not send it."""
        hearers = self._hearers.get((sender, kind))
        if hearers is None or not to:
            return hearers
        return [to] if to in hearers else []
