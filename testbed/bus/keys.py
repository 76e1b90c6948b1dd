"""The lab's CURVE keys: one pair a peer, made on first use and kept on the hub."""

import os
from pathlib import Path

import zmq
from msgspec import Struct

from testbed.errors import LabError


class Access(Struct, frozen=True):
    """What a peer needs to join a lab's bus."""

    host: str
    port: int
    hub_key: str  # public
    key_file: str  # the peer's own secret key


def write_private(path: Path, content: bytes) -> None:
    """Replace a file in one step with one that only its owner can read."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(content)
    draft.replace(path)


class Keyring:
    """A folder of secret keys, by peer name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def file(self, name: str) -> Path:
        """The file with this peer's secret key."""
        path = self.folder / f"{name}.key"
        if not path.exists():
            write_private(path, zmq.curve_keypair()[1])
        return path

    def public(self, name: str) -> str:
        """This peer's public key."""
        return str(read_pair(self.file(name))[0].decode())


def read_pair(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key, from a secret key's file."""
    secret = path.read_bytes().strip()
    try:
        return zmq.curve_public(secret), secret
    except (ValueError, zmq.ZMQError):
        raise LabError(f"{path} is not a CURVE key. Delete it and run `fab deploy` again.") from None
