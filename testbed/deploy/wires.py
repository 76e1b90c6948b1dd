"""The ways of getting bytes to a host: a socket, a ProxyCommand, or `ssh` itself."""

import os
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import IO

from testbed.deploy.openssh import Settings

FAMILIES = {"inet": socket.AF_INET, "inet6": socket.AF_INET6}
END_PATIENCE = 2.0

# What would keep `ssh` from running one command on its standard input.
ONE_COMMAND = {
    "remotecommand": "none",
    "sessiontype": "default",
    "stdinnull": "no",
    "forkafterauthentication": "no",
    "permitlocalcommand": "no",
    "controlmaster": "no",
}


def direct(settings: Settings, timeout: float) -> socket.socket:
    """Connect to the first of its addresses that answers."""
    family, failure = FAMILIES.get(settings["addressfamily"], socket.AF_UNSPEC), OSError()
    for attempt in range(settings.number("connectionattempts") or 1):
        time.sleep(min(attempt, 1))
        for kind, *_, address in socket.getaddrinfo(settings.host, settings.port, family, socket.SOCK_STREAM):
            with ExitStack() as unless_connected:
                try:
                    line = unless_connected.enter_context(socket.socket(kind))
                    line.settimeout(timeout)
                    if settings.on("bindaddress"):
                        line.bind((settings["bindaddress"], 0))
                    line.connect(address)
                except OSError as error:
                    failure = error
                    continue
                line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                unless_connected.pop_all()
                return line
    raise failure


def by_proxy_command(settings: Settings, errors: IO[bytes], stack: ExitStack) -> socket.socket:
    """It is a line for the user's shell."""
    line = f"exec {settings.expand(settings['proxycommand'])}"
    return _through([os.environ.get("SHELL") or "/bin/sh", "-c", line], errors, stack)


def by_ssh(settings: Settings, options: Sequence[str], command: str, stack: ExitStack) -> socket.socket:
    """Have `ssh` run the command."""
    ours = [f"-o{keyword}={value}" for keyword, value in ONE_COMMAND.items() if settings[keyword]]
    ours += ["-T", "-oClearAllForwardings=yes", *options]
    return _through(["ssh", *ours, *settings.flags, "--", settings.alias, command], None, stack)


def _through(command: list[str], errors: IO[bytes] | None, stack: ExitStack) -> socket.socket:
    """The child keeps the terminal, where it may have something to ask."""
    ours, theirs = socket.socketpair()
    with theirs:
        end = theirs.fileno()
        child = subprocess.Popen(command, stdin=end, stdout=end, stderr=errors or end)

    def finish() -> None:
        ours.close()
        with suppress(subprocess.TimeoutExpired):
            child.wait(END_PATIENCE)
        child.kill()
        child.wait()

    stack.callback(finish)
    return ours
