"""What OpenSSH makes of a host: `ssh -G` reads the user's configuration, and this reads its answer."""

import hashlib
import os
import pwd
import re
import socket
import subprocess
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from testbed.errors import InputError, LabError

PATIENCE = 30  # `Match exec` and CanonicalizeHostname may take a while
SYSTEM_CONFIG = Path("/etc/ssh/ssh_config")
OFF = ("", "no", "false", "none")

# Paramiko cannot get to the host, or judge its key, as these ask.
ONLY_SSH = ("BindInterface", "KnownHostsCommand", "ProxyUseFdpass", "RevokedHostKeys", "VerifyHostKeyDNS")
# These are for a person's session, or for `ssh` to keep its own files in order.
UNUSED = (
    *("RemoteCommand", "LocalCommand", "LocalForward", "RemoteForward", "DynamicForward"),
    *("ForwardAgent", "ForwardX11", "Tunnel", "CheckHostIP", "AddKeysToAgent"),
)


class NeedsSsh(Exception):
    """Only `ssh` itself can honour the setting that this names."""


def split_address(text: str) -> tuple[str | None, str, str | None]:
    """The user, host and port of `[user@]host[:port]`."""
    user, _, rest = text.removeprefix("ssh://").rpartition("@")
    found = re.fullmatch(r"\[(.+)\](?::(\d+))?|([^:]+):(\d+)", rest)
    return (user or None, found[1] or found[3], found[2] or found[4]) if found else (user or None, rest, None)


def config_flags(named: str | None) -> list[str]:
    """Which file `ssh` is to read. By itself it goes by the account's home, and not by $HOME."""
    if named:
        return ["-F", str(Path(named).expanduser())]
    if _account_home() == Path.home():
        return []
    files = (Path.home() / ".ssh/config", SYSTEM_CONFIG)
    return ["-F", str(next((file for file in files if file.is_file()), os.devnull))]


def _account_home() -> Path:
    with suppress(KeyError):
        return Path(pwd.getpwuid(os.getuid()).pw_dir)
    return Path.home()


class Settings:
    """All of ssh_config for one host, by lower-case keyword."""

    def __init__(self, alias: str, answer: str, flags: Sequence[str] = ()) -> None:
        self.alias, self.flags = alias, list(flags)
        self._values: dict[str, list[str]] = defaultdict(list)
        for line in answer.splitlines():
            keyword, _, value = line.partition(" ")
            self._values[keyword.lower()].append(value)
        self.host, self.port, self.user = self["hostname"], self.number("port") or 22, self["user"]

    @classmethod
    def ask(cls, alias: str, flags: Sequence[str]) -> "Settings":
        """Those that `ssh FLAGS ALIAS` would go by."""
        command = ["ssh", "-G", "-T", *flags, "--", alias]
        try:
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=PATIENCE)
        except FileNotFoundError:
            raise LabError("`fab` asks OpenSSH how to log in. Install it (openssh-client).") from None
        except subprocess.TimeoutExpired:
            raise LabError(f"`ssh -G {alias}` does not end. Check `Match exec` in its config.") from None
        if done.returncode:
            said = "; ".join(done.stderr.decode(errors="replace").strip().splitlines()[:3])
            raise InputError(
                f"OpenSSH cannot use {alias!r} ({said}). Correct that, and try `ssh -G {alias}`."
            )
        return cls(alias, os.fsdecode(done.stdout), flags)

    def __getitem__(self, keyword: str) -> str:
        return next(iter(self.all(keyword)), "")

    def all(self, keyword: str) -> list[str]:
        """The values of a keyword that may be given many times."""
        return self._values.get(keyword.lower(), [])

    def on(self, keyword: str) -> bool:
        """Whether it is set, and not to no."""
        return self[keyword] not in OFF

    def number(self, keyword: str) -> int | None:
        """None unless it is one."""
        return int(self[keyword]) if re.fullmatch(r"[0-9]{1,9}", self[keyword]) else None

    @property
    def address(self) -> str:
        """For messages."""
        return f"{self.host}:{self.port}"

    def expand(self, text: str) -> str:
        """Fill in the % tokens, which `ssh -G` leaves in some of its answers."""
        local = socket.gethostname()
        tokens = {"%": "%", "d": str(Path.home()), "h": self.host, "i": str(os.getuid()), "l": local}
        tokens |= {"L": local.partition(".")[0], "n": self.alias, "p": str(self.port), "r": self.user}
        tokens |= {"k": self["hostkeyalias"] or self.alias, "j": self["proxyjump"]}
        tokens["C"] = hashlib.sha1(os.fsencode("".join(tokens[key] for key in "lhprj"))).hexdigest()
        with suppress(KeyError):
            tokens["u"] = pwd.getpwuid(os.getuid()).pw_name
        return re.sub("%(.)", lambda found: tokens.get(found[1], found[0]), text)

    def paths(self, keyword: str) -> list[Path]:
        """The files that it names, one to a line."""
        texts = [self.expand(text) for text in self.all(keyword) if text != "none"]
        return [_at_home(re.sub(r"\$\{(\w+)\}", lambda m: os.environ.get(m[1], m[0]), one)) for one in texts]

    def known_hosts(self, keyword: str) -> list[Path]:
        """The answer quotes nothing, so a space divides two files only where the next begins like a path."""
        pieces = re.split(r" (?=[/~])", self[keyword]) if self.on(keyword) else []
        names = [name for one in pieces for name in ([one] if one.startswith(("/", "~")) else one.split())]
        return list(map(_at_home, names))

    def require_paramiko_can(self) -> None:
        """Raise `NeedsSsh` if it cannot even try."""
        if needed := [keyword for keyword in ONLY_SSH if self.on(keyword)]:
            raise NeedsSsh(needed[0])
        if (self.number("requiredrsasize") or 0) > 1024:
            raise NeedsSsh("RequiredRSASize")
        with suppress(OSError):  # a name that is too long is no socket's
            if self.on("controlpath") and Path(self["controlpath"]).is_socket():
                raise NeedsSsh("ControlPath")

    def unused(self) -> list[str]:
        """What is set, and has no effect on `fab`."""
        return [keyword for keyword in UNUSED if self.on(keyword)]


def _at_home(text: str) -> Path:
    path, theirs = Path(os.path.expanduser(text)), _account_home() / ".ssh"  # noqa: PTH111 (it never raises)
    return Path.home() / ".ssh" / path.relative_to(theirs) if path.is_relative_to(theirs) else path
