"""Logs in to a device as `ssh` would and runs a command there, with each failure turned into a sentence.

Paramiko goes by what OpenSSH says of the host. Where that asks for something which paramiko lacks, such as a
host certificate or a key in a token, `ssh` itself carries the connection.
"""

import logging
import os
import shlex
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from paramiko import Transport
from paramiko.ssh_exception import IncompatiblePeer

from testbed.deploy import wires
from testbed.deploy.host_keys import KnownHost
from testbed.deploy.link import PATIENCE, Pipe
from testbed.deploy.logins import HUNG_UP, Keys, Passwords, methods_left
from testbed.deploy.openssh import NeedsSsh, Settings, config_flags, split_address
from testbed.errors import InputError, LabError
from testbed.lab.opening import Lab

CONNECT_TIMEOUT = 5
TYPING_PATIENCE = 120.0  # `ssh` may be waiting for a passphrase, or for a token to be touched
MOST_JUMPS = 8
SHELL = "/bin/sh"  # the one word that the login shell gets, so that its syntax does not matter
GREETING = "@logged-in"
ALGORITHMS = {
    "kex": "kexalgorithms",
    "ciphers": "ciphers",
    "digests": "macs",
    "key_types": "hostkeyalgorithms",
}
ONLY_SSH_METHODS = {"gssapi-with-mic": "GSSAPIAuthentication", "hostbased": "HostbasedAuthentication"}

logging.getLogger("paramiko").addHandler(logging.NullHandler())  # or its thread prints tracebacks


class _Refused(NeedsSsh):
    """None of our keys was taken, and `ssh` has others."""


@dataclass(frozen=True)
class _Dial:
    """What holds for every hop on the way to one device."""

    stack: ExitStack
    known_hosts: list[Path]
    identities: list[Path] = field(default_factory=list)
    last_try: bool = False
    jumps: int = 0


class Dialler:
    """Opens a lab's SSH connections. `config` is Fabric's, with `fab`'s own flags."""

    def __init__(self, lab: Lab, config: Any, trusted: Collection[str] = ()) -> None:
        self._lab, self._trusted, self._flags = lab, trusted, dict(config.connect_kwargs)
        self._config = config_flags(config.ssh_config_path or config._runtime_ssh_path)
        self._timeout = self._flags.get("timeout") or config.timeouts.connect
        self._passwords = Passwords(self._flags.get("password"))
        given = self._flags.get("key_filename", [])
        self._identities = [Path(one).expanduser() for one in ([given] if isinstance(given, str) else given)]

    @contextmanager
    def run(self, device: str, command: list[str]) -> Iterator[tuple[Pipe, str]]:
        """Start a command on a device: its pipe, and any remark on the login. Arguments arrive unchanged."""
        own = self._lab.ssh(device)
        known_hosts = [self._lab.path(own.known_hosts)] if own.known_hosts else []
        identities = [self._lab.path(own.identity_file)] if own.identity_file else []
        if identities and not identities[0].is_file():
            raise InputError(f"{identities[0]} does not exist. Correct `ssh.identity_file`.")
        settings = self._ask(str(self._lab.inventory.devices[device].host), own.user, own.port)
        remarks = [f"{keyword} is not used" for keyword in settings.unused()]
        with ExitStack() as stack:
            dial = _Dial(stack, known_hosts, identities)
            try:
                pipe = self._by_paramiko(settings, dial, command)
            except NeedsSsh as need:
                stack.close()
                try:
                    pipe = self._by_ssh(settings, dial, command, need)
                    remarks.insert(0, f"by `ssh` itself, for {need}")
                except LabError as failure:
                    if not isinstance(need, _Refused):
                        raise
                    try:
                        pipe = self._by_paramiko(settings, replace(dial, last_try=True), command)
                    except LabError as refusal:
                        raise LabError(f"{refusal} Also, {failure}") from None
            yield pipe, "; ".join(remarks)

    def _ask(self, address: str, user: str | None = None, port: int | None = None, via: str = "") -> Settings:
        named_user, host, named_port = split_address(address)
        if (user and named_user) or (port and named_port) or not host:
            raise InputError(
                f"cannot use `host: {address}`. Give a name or address, with `ssh.user` and `ssh.port` apart."
            )
        given = {"-l": user or named_user, "-p": port or named_port, "-J": via}
        flags = [word for flag, value in given.items() if value for word in (flag, str(value))]
        return Settings.ask(host, [*self._config, *flags])

    def _patience(self, settings: Settings) -> float:
        return self._timeout or settings.number("connecttimeout") or CONNECT_TIMEOUT

    def _by_paramiko(self, settings: Settings, dial: _Dial, command: list[str]) -> Pipe:
        transport = self._log_in(settings, dial)
        try:
            channel: Any = transport.open_session(timeout=PATIENCE)
            channel.set_combine_stderr(True)
            for name, _, value in (pair.partition("=") for pair in settings.all("setenv")):
                channel.set_environment_variable(name, value)
            channel.exec_command(SHELL)
            return _start(channel, command, PATIENCE)
        except HUNG_UP as error:
            raise LabError(f"{settings.address} took the login but runs no command: {error}") from None

    def _by_ssh(self, settings: Settings, dial: _Dial, command: list[str], need: NeedsSsh) -> Pipe:
        files = dial.known_hosts or settings.known_hosts("userknownhostsfile")
        options = [f"-oConnectTimeout={self._patience(settings):.0f}", "-oServerAliveInterval=5"]
        options += [f"-oUserKnownHostsFile={' '.join(map(_quoted, files)) or 'none'}"]
        options += [f"-oIdentityFile={_quoted(file)}" for file in (*dial.identities, *self._identities)]
        if isinstance(need, _Refused) and not os.environ.get("SSH_ASKPASS"):  # we ask once for all devices
            options += ["-oPasswordAuthentication=no", "-oKbdInteractiveAuthentication=no"]
        try:
            with self._passwords.terminal:
                return _start(wires.by_ssh(settings, options, SHELL, dial.stack), command, TYPING_PATIENCE)
        except HUNG_UP as error:
            raise LabError(
                f"only `ssh` itself can honour {need}, and it did not get in to {settings.address} "
                f"({error}). Try `ssh {settings.alias}`."
            ) from None

    def _log_in(self, settings: Settings, dial: _Dial) -> Any:
        settings.require_paramiko_can()
        host_key = KnownHost.of(settings, dial.known_hosts, self._trusted)
        first = [*dial.identities, *self._identities]
        keys = Keys(settings, first, self._flags.get("passphrase"), dial.stack)
        while keys.offer(transport := self._connect(settings, dial, host_key)):
            pass  # sshd hangs up after six wrong keys
        methods = [] if transport.is_authenticated() else methods_left(transport, settings.user)
        by_password = [] if host_key.changed else self._passwords.usable(settings, methods)
        beyond = [key for method, key in ONLY_SSH_METHODS.items() if method in methods and settings.on(key)]
        beyond += keys.beyond + ["SSH_ASKPASS"] * bool(by_password and os.environ.get("SSH_ASKPASS"))
        if by_password:
            ask = dial.last_try or not beyond
            self._passwords.log_in(transport, settings, by_password[0], ask, is_jump=dial.jumps > 0)
        if transport.is_authenticated():
            transport.set_keepalive(5)
            return transport
        if beyond and not dial.last_try:
            raise _Refused(beyond[0])
        copy = shlex.join(["ssh-copy-id", "-p", str(settings.port), f"{settings.user}@{settings.host}"])
        raise LabError(
            f"{settings.address} refused the login of {settings.user}. Check `ssh.user` and "
            f"`ssh.identity_file`, or install your key with `{copy}`. A locked key needs `ssh-add`."
        )

    def _connect(self, settings: Settings, dial: _Dial, host_key: KnownHost) -> Any:
        """Get to the host, by way of any others, and verify its key."""
        errors = dial.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        timeout = self._patience(settings)
        try:
            if settings.on("proxyjump"):
                line = self._jump(settings, dial)
            elif settings.on("proxycommand"):
                line, timeout = wires.by_proxy_command(settings, errors, dial.stack), TYPING_PATIENCE / 3
            else:
                line = wires.direct(settings, timeout)
            transport = Transport(line)
            dial.stack.callback(transport.close)
            _choose_algorithms(transport, settings, host_key)
            transport.banner_timeout = transport.handshake_timeout = 3 * timeout
            transport.start_client(timeout=3 * timeout)
            key = transport.get_remote_server_key()
        except IncompatiblePeer:
            raise NeedsSsh("the algorithms that the server allows") from None
        except (*HUNG_UP, ValueError) as error:
            errors.seek(0)
            reason = _last_words(errors.read()) or getattr(error, "strerror", None) or str(error)
            raise LabError(
                f"cannot reach {settings.address} over SSH ({reason or 'it hung up'}). Check that it is on "
                "and on this network, that sshd runs, and its `host` and `ssh.port`."
            ) from None
        host_key.verify(key)
        return transport

    def _jump(self, settings: Settings, dial: _Dial) -> Any:
        if dial.jumps == MOST_JUMPS:
            raise InputError(
                f"ProxyJump goes round in circles at {settings.alias}. Give it `ProxyJump none`."
            )
        before, _, last = settings.expand(settings["proxyjump"]).rpartition(",")
        gate = self._log_in(self._ask(last, via=before), replace(dial, identities=[], jumps=dial.jumps + 1))
        target, timeout = (settings.host, settings.port), self._patience(settings)
        return gate.open_channel("direct-tcpip", target, ("", 0), timeout=timeout)


def _choose_algorithms(transport: Any, settings: Settings, host_key: KnownHost) -> None:
    """Those that both have, and first the kinds of host key that are on record."""
    options = transport.get_security_options()
    for ours, keyword in ALGORITHMS.items():
        allowed = settings[keyword].split(",")
        if not (common := [name for name in getattr(options, ours) if name in allowed]):
            raise NeedsSsh(f"{keyword} {settings[keyword]}")
        setattr(options, ours, common)
    accepted = settings["pubkeyacceptedalgorithms"].split(",")
    transport.disabled_algorithms["pubkeys"] = set(transport.preferred_pubkeys).difference(accepted)
    known = host_key.key_types()
    options.key_types = sorted(
        options.key_types, key=lambda kind: ("ssh-rsa" if kind.startswith("rsa-") else kind) not in known
    )
    transport.use_compression(settings.on("compression"))


def _start(pipe: Pipe, command: list[str], patience: float) -> Pipe:
    """Have the shell become the command. It reads ahead, so nothing more is sent until it has greeted."""
    home = '"$HOME"/' * command[0].startswith("~/")
    words = shlex.join([command[0].removeprefix("~/"), *command[1:]])
    pipe.settimeout(patience)
    with suppress(OSError):  # reading tells why it went
        pipe.sendall(f"{{ echo {GREETING}; exec {home}{words}; }}\n".encode())
    heard = bytearray()
    while not heard.endswith(f"{GREETING}\n".encode()):
        byte = b""
        with suppress(ConnectionError):
            byte = pipe.recv(1)
        if not byte:
            raise EOFError(_last_words(bytes(heard)) or "it hung up")
        heard += byte
    return pipe


def _last_words(said: bytes) -> str:
    return " ".join(said.decode(errors="replace").strip().splitlines()[-2:])[-300:]


def _quoted(path: Path) -> str:
    return '"{}"'.format(str(path).replace("%", "%%").replace('"', r"\""))
