"""Verifies a host's key against known_hosts files, which Fabric by itself does not."""

import base64
import hashlib
import re
import shlex
import threading
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from paramiko import HostKeys, SSHException
from paramiko.hostkeys import HostKeyEntry, InvalidHostKey

from testbed.errors import LabError

_writing = threading.Lock()


def fingerprint(key: Any) -> str:
    """As `ssh-keygen -l` prints it."""
    return "SHA256:" + base64.b64encode(hashlib.sha256(key.asbytes()).digest()).decode().rstrip("=")


class KnownHost:
    """One host's keys on record, as a paramiko policy. A new key goes into the first of `files`."""

    def __init__(self, name: str, files: list[Path], trusted: Collection[str]) -> None:
        self.verified = False
        self._name, self._files, self._trusted = name, files, trusted
        self._entries = [entry for file in files for entry in _entries(file, name)]

    def key_types(self) -> set[str]:
        """The types on record, which the server must be asked for if it has several."""
        return {key.get_name() for marker, key, _ in self._entries if not marker}

    def missing_host_key(self, _client: Any, _hostname: str, key: Any) -> None:
        """Accept the key or raise. Paramiko, given no keys of its own, asks this about every one."""
        shown = f"{key.get_name()} {fingerprint(key)}"
        markers = {marker for marker, known, _ in self._entries if known == key}
        if "@revoked" in markers:
            raise LabError(f"the host key of {self._name} ({shown}) is revoked. Give the device new keys.")
        if "" not in markers:
            if files := [file for marker, _, file in self._entries if not marker]:
                forget = shlex.join(["ssh-keygen", "-R", self._name, "-f", str(files[0])])
                raise LabError(
                    f"the host key of {self._name} has changed, to {shown}, so it is refused: another "
                    f"machine may be answering. If the device was reinstalled, run `{forget}`."
                )
            if fingerprint(key) not in self._trusted:
                raise LabError(
                    f"the host key of {self._name} is unknown: {shown}. If `ssh-keygen -lf` shows the same "
                    f"for a key in the device's /etc/ssh, run `fab deploy --trust {fingerprint(key)}`."
                )
            self._remember(key)
        self.verified = True

    def _remember(self, key: Any) -> None:
        file, line = self._files[0], f"{self._name} {key.get_name()} {key.get_base64()}\n".encode()
        with _writing:
            file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            before = file.read_bytes() if file.exists() else b""
            if line not in before:
                with file.open("ab") as stream:
                    stream.write(line if before[-1:] in (b"", b"\n") else b"\n" + line)


def _entries(file: Path, name: str) -> Iterator[tuple[str, Any, Path]]:
    """The marker, key and file of each line about this host. Like OpenSSH, it passes over unreadable ones."""
    for line in file.read_text(errors="replace").splitlines() if file.is_file() else []:
        fields = line.split()
        marker = fields.pop(0) if fields and fields[0].startswith("@") else ""
        try:
            if len(fields) >= 3 and _names(fields[0], name):
                entry = HostKeyEntry.from_line(" ".join(fields))
                if entry is not None:
                    yield marker, entry.key, file
        except (InvalidHostKey, SSHException, ValueError, AssertionError):
            continue


def _names(patterns: str, name: str) -> bool:
    if patterns.startswith("|1|"):
        return bool(HostKeys.hash_host(name, patterns) == patterns)
    matching = [
        pattern
        for pattern in patterns.lower().split(",")
        if re.fullmatch(re.escape(pattern.lstrip("!")).replace(r"\*", ".*").replace(r"\?", "."), name)
    ]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)
