"""Real hosts for tests: network namespaces on a bridge, and OpenSSH servers in them or on loopback.

    with Network(["target", "rsu1"]) as network, Sshd(folder, network.hosts["target"]) as sshd:
        network.hub.run("ip", "link", "set", network.hosts["target"].cable, "down")

`tests.testbed.deploy.labs.namespace_lab` deploys a whole lab in this way.
"""

import contextlib
import getpass
import os
import subprocess
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest

from testbed.lab.process_table import free_port
from tests.support import need_root, program, wait_for


@dataclass(frozen=True)
class Host:
    """A network namespace, or this machine's loopback. All hosts share the file system and process table."""

    address: str = "127.0.0.1"
    namespace: str | None = None
    cable: str | None = None  # the end of its link that is on the hub's bridge; its own end is eth0

    def command(self, *arguments):
        """The command line that runs these arguments on this host."""
        enter = [program("ip", "iproute2"), "netns", "exec", self.namespace] if self.namespace else []
        return [*enter, *map(str, arguments)]

    def run(self, *arguments, check=True, **options):
        options = {"capture_output": True, "text": True, "timeout": 120, **options}
        done = subprocess.run(self.command(*arguments), **options)
        assert not check or done.returncode == 0, f"{arguments}: {done.stderr}"
        return done

    def ip(self, *lines):
        self.run(program("ip", "iproute2"), "-batch", "-", input="\n".join(lines))


LOOPBACK = Host()


class Network(contextlib.ExitStack):
    """A hub and the named hosts, each in a namespace of its own on the hub's bridge, with no route out."""

    def __init__(self, names):
        super().__init__()
        prefix = f"testbed-{uuid.uuid4().hex[:8]}"
        self.hub = Host("10.77.0.1", f"{prefix}-1")
        self.hosts = {
            name: Host(f"10.77.0.{number}", f"{prefix}-{number}", f"cable{number}")
            for number, name in enumerate(names, 2)
        }

    def __enter__(self):
        need_root("make network namespaces")
        ip = program("ip", "iproute2")
        with contextlib.ExitStack() as made:
            for host in (self.hub, *self.hosts.values()):
                if LOOPBACK.run(ip, "netns", "add", host.namespace, check=False).returncode:
                    pytest.skip("this system allows no network namespaces")
                made.callback(LOOPBACK.run, ip, "netns", "delete", host.namespace)
            self.hub.ip("link add lab type bridge", *_up("lab", self.hub))
            for host in self.hosts.values():
                self.hub.ip(
                    f"link add {host.cable} type veth peer name eth0 netns {host.namespace}",
                    f"link set {host.cable} master lab up",
                )
                host.ip(*_up("eth0", host))
            self.push(made.pop_all())
        return self


def _up(link, host):
    return f"address add {host.address}/24 dev {link}", f"link set {link} up", "link set lo up"


def make_key(path, kind="ed25519"):
    """A key pair without a passphrase. Gives the public key as known_hosts has it."""
    LOOPBACK.run(program("ssh-keygen", "openssh-client"), "-q", "-t", kind, "-N", "", "-C", "", "-f", path)
    return path.with_suffix(".pub").read_text().strip()


class Sshd(contextlib.ExitStack):
    """An OpenSSH server that lets this user in with `identity`, into a `home` of its own.

    `settings` are lines of sshd_config, and `wrapper` is a command that sshd is started through.
    """

    def __init__(self, folder, host=LOOPBACK, settings=(), wrapper=()):
        super().__init__()
        self.folder, self.host, self.port, self.user = folder, host, free_port(), getpass.getuser()
        self.home, self.identity = folder / "home", folder / "identity"
        self.known_hosts, self.log = folder / "known_hosts", folder / "sshd.log"
        self.home.mkdir(parents=True)
        make_key(self.identity)
        self.host_key = make_key(folder / "host_key")
        self.known_hosts.write_text(f"[{host.address}]:{self.port} {self.host_key}\n")
        self._wrapper = wrapper
        self._settings = [
            *settings,
            f"ListenAddress {host.address}:{self.port}",
            f"HostKey {folder}/host_key",
            f"AuthorizedKeysFile {self.identity}.pub",
            f"SetEnv HOME={self.home} PATH={self.home}/bin:/usr/bin:/bin",
            "Subsystem sftp internal-sftp",
            *("PidFile none", "UsePAM no", "StrictModes no", "MaxStartups 100", "PermitUserRC no"),
            *("PasswordAuthentication no", "KbdInteractiveAuthentication no"),
        ]

    @property
    def login(self):
        """An inventory's `ssh:` for this server."""
        files = {"identity_file": str(self.identity), "known_hosts": str(self.known_hosts)}
        return {"user": self.user, "port": self.port, **files}

    def __enter__(self):
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(exist_ok=True)
        (self.folder / "sshd_config").write_text("\n".join(self._settings) + "\n")
        self.log.write_text("")
        sshd = [program("sshd", "openssh-server"), "-D", "-f", self.folder / "sshd_config", "-E", self.log]
        server = subprocess.Popen(self.host.command(*self._wrapper, *sshd), stdin=subprocess.DEVNULL)
        self.callback(server.wait)
        self.callback(server.terminate)
        wait_for(lambda: "Server listening" in self.log.read_text() or server.poll() is not None, "sshd")
        assert server.poll() is None, self.log.read_text()
        return self
