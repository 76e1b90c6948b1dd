"""Verifies a host's key against known_hosts files, which Fabric by itself does not."""

import base64
import hashlib
import os
import re
import shlex
import threading
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from paramiko import HostKeys, SSHException
from paramiko.hostkeys import HostKeyEntry, InvalidHostKey

from testbed.deploy.openssh import NeedsSsh, Settings
from testbed.errors import LabError, say

LOOPBACK = r"localhost|127(\.\d+){3}|::1"

_writing = threading.Lock()


def fingerprint(key: Any) -> str:
    """As `ssh-keygen -l` prints it."""
    return "SHA256:" + base64.b64encode(hashlib.sha256(key.asbytes()).digest()).decode().rstrip("=")


class KnownHost:
    """One host's keys on record, and what StrictHostKeyChecking makes of any other."""

    def __init__(self, name: str, files: list[Path], trusted: Collection[str]) -> None:
        self.changed = False  # and let through, as StrictHostKeyChecking no asks
        self._name, self._trusted = name, trusted
        self._entries = [entry for file in files for entry in _entries(file, name)]
        self._portless: list[tuple[str, Any, Path]] = []
        self._own_file, self._checking, self._hashed = next(iter(files), None), "ask", False

    @classmethod
    def of(cls, settings: Settings, instead: list[Path], trusted: Collection[str]) -> "KnownHost":
        """As the settings have it, or by the files `instead` of theirs."""
        own = instead or settings.known_hosts("userknownhostsfile")
        files = instead or [*own, *settings.known_hosts("globalknownhostsfile")]
        usual = settings.host if settings.port == 22 else f"[{settings.host}]:{settings.port}"
        known = cls((settings["hostkeyalias"] or usual).lower(), files, trusted)
        known._own_file, known._hashed = next(iter(own), None), settings.on("hashknownhosts")
        known._checking = settings["stricthostkeychecking"]
        if not settings["hostkeyalias"]:
            known._portless = [entry for file in files for entry in _entries(file, settings.host.lower())]
        if settings.on("nohostauthenticationforlocalhost") and re.fullmatch(LOOPBACK, settings.host):
            known._checking = "skip"
        return known

    def key_types(self) -> set[str]:
        """The types on record, which the server must be asked for if it has several."""
        return {key.get_name() for marker, key, _ in self._entries or self._portless if not marker}

    def verify(self, key: Any) -> None:
        """Accept the key or raise."""
        shown, entries = f"{key.get_name()} {fingerprint(key)}", self._entries + self._portless
        files = [file for marker, _, file in self._entries if not marker]
        markers = {marker for marker, known, _ in (self._entries if files else entries) if known == key}
        if "@revoked" in markers:
            raise LabError(f"the host key of {self._name} ({shown}) is revoked. Give the device new keys.")
        if "" in markers or self._checking == "skip":
            return
        if fingerprint(key) not in self._trusted and any(one[0] == "@cert-authority" for one in entries):
            raise NeedsSsh("@cert-authority in known_hosts")
        lax = self._checking in ("false", "no", "off")
        if files:
            forget = shlex.join(["ssh-keygen", "-R", self._name, "-f", str(files[0])])
            changed = f"the host key of {self._name} has changed, to {shown}"
            fix = f"another machine may be answering. If the device was reinstalled, run `{forget}`."
            if not lax:
                raise LabError(f"{changed}, so it is refused: {fix}")
            self.changed = True
            say(f"warning: {changed}, and StrictHostKeyChecking is off: {fix}")
        elif fingerprint(key) in self._trusted:
            self._remember(key)
        elif lax or self._checking == "accept-new":
            with suppress(OSError):
                self._remember(key)
        else:
            raise LabError(
                f"the host key of {self._name} is unknown: {shown}. If `ssh-keygen -lf` shows the same "
                f"for a key in the device's /etc/ssh, run `fab deploy --trust {fingerprint(key)}`."
            )

    def _remember(self, key: Any) -> None:
        if (file := self._own_file) is None or file == Path(os.devnull):
            return
        name = HostKeys.hash_host(self._name) if self._hashed else self._name
        line = f"{name} {key.get_name()} {key.get_base64()}\n".encode()
        with _writing:
            file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            if not any(known == key for _, known, _ in _entries(file, self._name)):
                before = file.read_bytes() if file.exists() else b""
                with file.open("ab") as stream:
                    stream.write(line if before[-1:] in (b"", b"\n") else b"\n" + line)


def _entries(file: Path, name: str) -> Iterator[tuple[str, Any, Path]]:
    """The marker, key and file of each line about this host. Like OpenSSH, it passes over unreadable ones."""
    for line in file.read_text("utf-8", "replace").splitlines() if file.is_file() else []:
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
