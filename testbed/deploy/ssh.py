"""Logs in to a device and runs a command there, with each way of failing turned into a sentence."""

import getpass
import logging
import shlex
import socket
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fabric import Connection
from paramiko import AuthenticationException, BadAuthenticationType, SSHException, Transport

from testbed.deploy.host_keys import KnownHost
from testbed.deploy.link import PATIENCE, Pipe
from testbed.errors import InputError, LabError
from testbed.lab.opening import Lab

CONNECT_TIMEOUT = 5
PASSWORD_TRIES = 3

logging.getLogger("paramiko").addHandler(logging.NullHandler())  # or its thread prints tracebacks


class Dialler:
    """Opens a lab's SSH connections. `config` is Fabric's, with ~/.ssh/config and `fab`'s own flags."""

    def __init__(self, lab: Lab, config: Any, trusted: Collection[str] = ()) -> None:
        self._lab, self._config, self._trusted = lab, config, trusted
        self._prompting, self._copying = threading.Lock(), threading.Lock()
        self._password: str | None = None

    @contextmanager
    def run(self, device: str, command: list[str]) -> Iterator[Pipe]:
        """Start a command on a device. Its arguments arrive as they are, whatever they contain."""
        settings = self._lab.ssh(device)
        known_hosts = [self._lab.path(settings.known_hosts)] if settings.known_hosts else []
        with ExitStack() as stack:
            connection = self._connection(device)
            transport = self._open(connection, known_hosts, stack)
            try:
                channel = transport.open_session(timeout=PATIENCE)
                channel.set_combine_stderr(True)
                channel.exec_command(shlex.join(command))
            except (SSHException, EOFError, OSError) as error:
                raise LabError(
                    f"{_address(connection)} took the login but runs no command: {error}"
                ) from None
            yield channel

    def _connection(self, device: str) -> Any:
        settings, host = self._lab.ssh(device), self._lab.inventory.devices[device].host
        identities = [str(self._lab.path(settings.identity_file))] if settings.identity_file else []
        if identities and not Path(identities[0]).is_file():
            raise InputError(f"{identities[0]} does not exist. Correct `ssh.identity_file`.")
        with self._copying:  # a connection rewrites its configuration, so threads cannot share one
            config = self._config.clone()
        try:
            return Connection(
                host, settings.user, settings.port, config, connect_kwargs={"key_filename": identities}
            )
        except ValueError:
            raise InputError(
                f"cannot use `host: {host}`. Give a name or address, with `ssh.user` and `ssh.port` apart."
            ) from None

    def _open(self, connection: Any, known_hosts: list[Path], stack: ExitStack) -> Any:
        """Connect through any jump hosts, verify each one's key and log in."""
        host_key = KnownHost(_key_name(connection), known_hosts or _usual_files(connection), self._trusted)
        flags = dict(connection.config.connect_kwargs)
        timeout = flags.get("timeout") or connection.connect_timeout or CONNECT_TIMEOUT
        identities = [
            name for name in connection.connect_kwargs.get("key_filename", []) if Path(name).exists()
        ]
        client = stack.enter_context(connection.client)
        client.set_missing_host_key_policy(host_key)
        try:
            client.connect(
                connection.host,
                connection.port,
                connection.user,
                sock=self._socket(connection, timeout, known_hosts, stack),
                key_filename=identities,
                passphrase=flags.get("passphrase"),
                allow_agent=not identities or connection.ssh_config.get("identitiesonly") != "yes",
                look_for_keys=not identities,
                timeout=3 * timeout,
                transport_factory=lambda *given, **named: _preferring(host_key, Transport(*given, **named)),
            )
        except (SSHException, EOFError, OSError, ValueError) as error:
            if not host_key.verified:
                reason = getattr(error, "strerror", None) or str(error) or "it hung up"
                raise LabError(
                    f"cannot reach {_address(connection)} over SSH ({reason}). Check that it is on and on "
                    "this network, that sshd runs, and its `host` and `ssh.port`."
                ) from None
            self._log_in_by_password(connection, flags.get("password"))
        client.get_transport().set_keepalive(5)
        return client.get_transport()

    def _socket(self, connection: Any, timeout: float, known_hosts: list[Path], stack: ExitStack) -> Any:
        address = (connection.host, connection.port)
        if isinstance(connection.gateway, Connection):
            jump = self._open(connection.gateway, known_hosts, stack)
            return jump.open_channel("direct-tcpip", address, ("", 0), timeout=timeout)
        if connection.gateway:
            return connection.open_gateway()
        direct = socket.create_connection(address, timeout)
        direct.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return direct

    def _log_in_by_password(self, connection: Any, given: str | None) -> None:
        """No key was taken. Try the password that another device took, and only then ask."""
        transport, user = connection.client.get_transport(), connection.user
        with self._prompting, suppress(SSHException, EOFError, OSError):
            if _takes_passwords(transport, user):
                for password in self._passwords(given, f"Password for {user}@{connection.host}: "):
                    with suppress(AuthenticationException):
                        transport.auth_password(user, password)
                        self._password = password
                        return
        copy = shlex.join(["ssh-copy-id", "-p", str(connection.port), f"{user}@{connection.host}"])
        raise LabError(
            f"{_address(connection)} refused the login of {user}. Check `ssh.user` and `ssh.identity_file`, "
            f"or install your key with `{copy}`. A key with a passphrase needs `ssh-add`."
        )

    def _passwords(self, given: str | None, prompt: str) -> Iterator[str]:
        if known := given or self._password:
            yield known
        for _ in range(PASSWORD_TRIES if sys.stdin.isatty() else 0):
            yield getpass.getpass(prompt)


def _takes_passwords(transport: Any, user: str) -> bool:
    try:
        transport.auth_none(user)
    except BadAuthenticationType as refusal:
        return bool({"password", "keyboard-interactive"} & set(refusal.allowed_types))
    return False


def _preferring(host_key: KnownHost, transport: Any) -> Any:
    known, options = host_key.key_types(), transport.get_security_options()
    options.key_types = sorted(
        options.key_types, key=lambda kind: ("ssh-rsa" if kind.startswith("rsa-") else kind) not in known
    )
    return transport


def _address(connection: Any) -> str:
    return f"{connection.host}:{connection.port}"


def _key_name(connection: Any) -> str:
    usual = connection.host if connection.port == 22 else f"[{connection.host}]:{connection.port}"
    return str(connection.ssh_config.get("hostkeyalias", usual)).lower()


def _usual_files(connection: Any) -> list[Path]:
    own = shlex.split(connection.ssh_config.get("userknownhostsfile", "~/.ssh/known_hosts"))
    return [*(Path(name).expanduser() for name in own), Path("/etc/ssh/ssh_known_hosts")]
