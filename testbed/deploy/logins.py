"""Proves who the user is to a server, with the keys that OpenSSH would offer, or with a password."""

import base64
import getpass
import os
import re
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import load_pem_private_key, load_ssh_private_key
from paramiko import (
    AuthenticationException,
    BadAuthenticationType,
    ECDSAKey,
    Ed25519Key,
    Message,
    RSAKey,
    SSHException,
)
from paramiko.agent import AgentSSH

from testbed.deploy.openssh import Settings

PASSWORDS = {"password": "passwordauthentication", "keyboard-interactive": "kbdinteractiveauthentication"}
HUNG_UP = (SSHException, EOFError, OSError)


class Keys:
    """The keys for one host that are yet to be offered. `first` are files that go before all others."""

    def __init__(
        self, settings: Settings, first: Sequence[Path], passphrase: str | None, stack: ExitStack
    ) -> None:
        self.beyond: list[str] = []  # what `ssh` might log in with, and we cannot
        self._settings, self._passphrase = settings, passphrase
        self._left = self._in_order(first, stack) if _allows(settings, "publickey") else iter(())

    def offer(self, transport: Any) -> bool:
        """Offer them until the server is content, and say whether it hung up before they ran out."""
        for key in self._left:
            with suppress(*HUNG_UP, ValueError):
                transport.auth_publickey(self._settings.user, key)
            if transport.is_authenticated() or not transport.is_active():
                return not transport.is_authenticated()
        return False

    def _in_order(self, first: Sequence[Path], stack: ExitStack) -> Iterator[Any]:
        """As OpenSSH: the files' keys that the agent has, the agent's others, and then the other files."""
        settings = self._settings
        held = {key.blob: key for key in _agent_keys(settings, stack)}
        files = {file: _public_half(file) for file in (*first, *settings.paths("identityfile"))}
        early = [file for file, public in files.items() if file in first or public in held]
        for file in early:
            yield from self._of(file, held.pop(files[file], None))
        yield from () if settings.on("identitiesonly") else held.values()
        for file in files:
            yield from () if file in early else self._of(file, None)
        self.beyond += [key for key in ("CertificateFile", "PKCS11Provider") if settings.on(key)]
        if any("-cert-" in key.name for key in held.values()):  # paramiko drops an RSA key's
            self.beyond.append("a certificate in the agent")
        if "ssh-rsa" in settings["pubkeyacceptedalgorithms"].split(","):
            self.beyond.append("PubkeyAcceptedAlgorithms ssh-rsa")

    def _of(self, file: Path, in_agent: Any) -> Iterator[Any]:
        key = in_agent or _load(file, self._passphrase)
        certificate = Path(f"{file}-cert.pub")
        if key is None and os.access(file, os.F_OK):
            self.beyond.append(f"IdentityFile {file}")  # locked, or in a token
        elif key is not None:
            yield key
            if certificate.is_file() and in_agent:
                self.beyond.append(f"CertificateFile {certificate}")
            elif certificate.is_file():
                with suppress(ValueError, OSError):
                    (certified := copy(key)).load_certificate(str(certificate))
                    yield certified


def _allows(settings: Settings, method: str) -> bool:
    preferred = settings["preferredauthentications"]
    switch = PASSWORDS.get(method, "pubkeyauthentication")
    return settings.on(switch) and (not preferred or method in preferred.split(","))


def _agent_keys(settings: Settings, stack: ExitStack) -> Sequence[Any]:
    named = settings["identityagent"] or "SSH_AUTH_SOCK"
    if found := re.fullmatch(r"(SSH_AUTH_SOCK)|\$(\w+)", named):
        addresses = [os.environ.get(found[1] or found[2], "")]
    else:
        addresses = list(map(str, settings.paths("identityagent")))
    for address in filter(None, addresses):
        with suppress(*HUNG_UP):
            line, agent = stack.enter_context(socket.socket(socket.AF_UNIX)), AgentSSH()
            line.connect(address)
            agent._connect(line)  # paramiko's `Agent` knows only $SSH_AUTH_SOCK
            return list(agent.get_keys())
    return []


def _public_half(file: Path) -> bytes:
    """From a public key's file, from the one beside a private key, or from the clear part of a locked one."""
    for path in (file, Path(f"{file}.pub")):
        with suppress(OSError, ValueError, IndexError):
            words = path.read_bytes().split()
            if not words[0].startswith(b"-----"):
                return base64.b64decode(words[1], validate=True)
    with suppress(OSError, ValueError):
        body = base64.b64decode(b"".join(file.read_bytes().strip().splitlines()[1:-1]))
        if body.startswith(b"openssh-key-v1\0"):
            fields = Message(body[15:])
            for _cipher_kdf_and_options in range(3):
                fields.get_binary()
            fields.get_int()
            return bytes(fields.get_binary())
    return b""


def _load(file: Path, passphrase: str | None) -> Any:
    """Paramiko's own reader fails on ECDSA and RSA keys whose file happens to need no padding."""
    for secret in dict.fromkeys([None, passphrase]):
        with suppress(Exception):  # both libraries raise all sorts
            content = file.read_bytes()
            read = load_ssh_private_key if b"OPENSSH PRIVATE" in content else load_pem_private_key
            key = read(content, secret.encode() if secret else None)
            if isinstance(key, rsa.RSAPrivateKey):
                return RSAKey(key=key)
            if isinstance(key, ec.EllipticCurvePrivateKey):
                return ECDSAKey(vals=(key, key.public_key()))
            return Ed25519Key.from_private_key_file(str(file), secret)
    return None


def methods_left(transport: Any, user: str) -> list[str]:
    """The ways of logging in that the server would still take."""
    try:
        transport.auth_none(user)
    except BadAuthenticationType as refusal:
        return list(refusal.allowed_types)
    except HUNG_UP:
        pass
    return []


class Passwords:
    """Asks one question at a time. Devices often share a password; a jump host's is its own."""

    def __init__(self, given: str | None) -> None:
        self.terminal = threading.Lock()
        self._given = given
        self._known: dict[str, str] = {}  # by jump host, and the devices' under ""

    @staticmethod
    def usable(settings: Settings, methods: list[str]) -> list[str]:
        """Those of the server's methods that take a password, and that the settings allow."""
        return [method for method in PASSWORDS if method in methods and _allows(settings, method)]

    def log_in(self, transport: Any, settings: Settings, method: str, ask: bool, is_jump: bool) -> None:
        """Try until the server is content, or there is nothing more to try."""
        whose = f"{settings.user}@{settings.address}" if is_jump else ""
        with self.terminal, suppress(*HUNG_UP):
            for password in self._candidates(settings, ask, whose):
                with suppress(AuthenticationException):
                    if method == "password":
                        transport.auth_password(settings.user, password)
                    else:
                        transport.auth_interactive(settings.user, partial(_answers, password))
                    self._known[whose] = password
                    return

    def _candidates(self, settings: Settings, ask: bool, whose: str) -> Iterator[str]:
        if known := self._known.get(whose, self._given):
            yield known
        if ask and sys.stdin.isatty() and not settings.on("batchmode"):
            for _ in range(settings.number("numberofpasswordprompts") or 0):
                yield getpass.getpass(f"Password for {settings.user}@{settings.host}: ")


def _answers(password: str, _title: str, _text: str, prompts: list[tuple[str, bool]]) -> list[str]:
    """A server may also ask for something else, such as a one-time code."""
    others = [text for text, _ in prompts if "password" not in text.lower() and sys.stdin.isatty()]
    return [getpass.getpass(text) if text in others else password for text, _ in prompts]
