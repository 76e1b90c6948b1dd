"""Who this hub is to a device: one copy of a lab's folder, on one machine."""

import hashlib
import json
import secrets
import socket
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from testbed.bus.keys import Keyring, write_private
from testbed.bus.routes import BROKER
from testbed.errors import LabError
from testbed.lab.lock import whoami
from testbed.lab.opening import STATE_NAME, Lab

MACHINE_ID = Path("/etc/machine-id")


class Hub(Struct, frozen=True):
    """What a command says of itself to each device."""

    id: str
    who: str
    host: str
    port: int
    deployment: str  # this lab on this backend, by its broker's public key
    deployments: list[str]  # all that were made from this folder
    names: list[str]  # of its devices


def this_hub(lab: Lab, create: bool) -> Hub:
    """Without `create` nothing is written, and a lab that was never deployed is nobody."""
    keys, hub = Keyring(lab.state / "keys"), lab.inventory.hub
    deployment = keys.public(BROKER) if create or (keys.folder / f"{BROKER}.key").exists() else ""
    deployments = []
    for file in (lab.folder / STATE_NAME).glob(f"*/keys/{BROKER}.key"):
        with suppress(LabError, OSError):
            deployments.append(Keyring(file.parent).public(BROKER))
    who = f"{whoami()} on {socket.gethostname()} ({lab.folder})"
    return Hub(
        _id(lab, create), who, hub.address, hub.port, deployment, deployments, list(lab.inventory.devices)
    )


def _id(lab: Lab, create: bool) -> str:
    """A folder that is moved keeps its inode, and one that is restored its place; a copy has neither."""
    state = lab.folder / STATE_NAME
    file, place = state / "hub.json", [socket.gethostname(), str(state.resolve())]
    machine = hashlib.sha256(MACHINE_ID.read_bytes()).hexdigest()[:12] if MACHINE_ID.exists() else ""
    with suppress(OSError, ValueError, KeyError, TypeError):
        known = json.loads(file.read_bytes())
        if known["machine"] == machine and (known["inode"] == state.stat().st_ino or known["place"] == place):
            return str(known["id"])
    if not create:
        return ""
    record = {"version": 1, "id": secrets.token_hex(8), "machine": machine, "place": place}
    write_private(file, json.dumps(record | {"inode": state.stat().st_ino}).encode())
    return str(record["id"])
