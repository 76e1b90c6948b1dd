"""SSH set-ups, from ssh_config(5) and from Fabric's and paramiko's bug reports, and all that they refer to.

Every name in them becomes 127.0.0.1 before anything could look it up.
"""

import contextlib
import os
import shutil
import subprocess
from dataclasses import dataclass, field
from functools import cached_property

from tests.namespaces import LOOPBACK, Sshd, make_key
from tests.support import program, wait_for

PARAMIKO, SSH, NOBODY = "paramiko", "ssh itself", "nobody"


@dataclass(frozen=True)
class Setup:
    """`config` goes before `DEFAULTS`, and `{name}` in any text is that attribute of `Servers`."""

    config: str = "Host car"
    gets_in: str = PARAMIKO
    key: str | None = "{dir}/id"
    env: dict = field(default_factory=dict)
    says: str = ""  # in the remark on the login, or in the refusal


DEFAULTS = """
Host gate*
    Port {gate}
    IdentityFile {dir}/id
Host *
    HostName 127.0.0.1
    Port {port}
    UserKnownHostsFile {dir}/known
    GlobalKnownHostsFile none
"""


def car(*lines, **more):
    return Setup("\n".join(["Host car", *lines]), **more)


def agent(name):
    return {"SSH_AUTH_SOCK": f"{{{name}}}"}


NOWHERE = "Port 1"  # loses to any earlier line, so it shows whether those were read
SETUPS = {
    "plain": car(),
    # The file's syntax
    "include (fabric 2215)": Setup("Include {dir}/conf.d/*.conf\nHost *\n" + NOWHERE),
    "include after match all (paramiko 2339)": Setup("Match all\nInclude {dir}/conf.d/car.conf\n" + NOWHERE),
    "apostrophe in a comment": Setup("Host other  # Bob's server\n" + NOWHERE),
    "equals signs and quotes": Setup('Host="car"\nIdentityFile="{dir}/with space/id"', key=None),
    "negated pattern": Setup("Host * !car\n" + NOWHERE),
    "match exec": Setup('Match exec "test %n = car"\nPort {port}\nHost *\n' + NOWHERE),
    "match final": Setup("Match final host 127.0.0.1\nIdentityFile {dir}/id", key=None),
    "ignoreunknown, as on a Mac": car("IgnoreUnknown UseKeychain", "UseKeychain yes"),
    "a misspelt keyword": car("Prot 22", gets_in=NOBODY, says="Bad configuration option: prot"),
    # Keys
    "tokens in a key's name": car(key="{dir}/%n-%h"),
    "a variable in a key's name": car(key="${{KEYS}}/id", env={"KEYS": "{dir}"}),
    "rsa in pem": car(key="{dir}/rsa"),
    "ecdsa after an absent and a wrong key": car(
        "IdentityFile {dir}/absent", "IdentityFile {dir}/wrong0", key="{dir}/ecdsa"
    ),
    "a wrong key": car(key="{dir}/wrong0", gets_in=NOBODY, says="refused the login"),
    "keys switched off": car("PubkeyAuthentication no", gets_in=NOBODY, says="refused the login"),
    "keys not preferred": car("PreferredAuthentications password", gets_in=NOBODY, says="refused the login"),
    "certificate beside its key": car(key="{dir}/certified"),
    "certificatefile": car(
        "CertificateFile {dir}/certified-cert.pub", key="{dir}/bare", gets_in=SSH, says="CertificateFile"
    ),
    "one rsa signature only": car("Port {sha256}", "PubkeyAcceptedAlgorithms rsa-sha2-256", key="{dir}/rsa"),
    "two keys required": car("Port {two_keys}", "IdentityFile {dir}/ecdsa"),
    "locked key and askpass": car(
        key="{dir}/locked",
        env={"SSH_ASKPASS": "{dir}/askpass", "SSH_ASKPASS_REQUIRE": "force"},
        gets_in=SSH,
        says="IdentityFile",
    ),
    "locked key and batchmode": car("BatchMode yes", key="{dir}/locked", gets_in=NOBODY, says="ssh-add"),
    # Agents
    "agent": car(key=None, env=agent("agent")),
    "agent and identitiesonly": car("IdentitiesOnly yes", key="{dir}/locked", env=agent("agent")),
    "agent and a locked key with no .pub": car("IdentitiesOnly yes", key="{dir}/lone", env=agent("crowded")),
    "agent and only the public key": car("IdentitiesOnly yes", key="{dir}/public.pub", env=agent("crowded")),
    "agent with eight keys": car(key="{dir}/locked", env=agent("crowded")),
    "identitiesonly keeps the agent's key out": car(
        "IdentitiesOnly yes", key="{dir}/wrong0", env=agent("agent"), gets_in=NOBODY, says="refused the login"
    ),
    "an rsa certificate in the agent alone": car(
        key=None, env=agent("issued"), gets_in=SSH, says="a certificate in the agent"
    ),
    "identityagent": car("IdentityAgent {agent}", key=None),
    "identityagent by variable": car("IdentityAgent $VAULT", key=None, env={"VAULT": "{agent}"}),
    "identityagent none": car(
        "IdentityAgent none", key=None, env=agent("agent"), gets_in=NOBODY, says="refused the login"
    ),
    "an agent that has gone": car(env={"SSH_AUTH_SOCK": "{dir}/gone"}),
    # Ways there
    "proxyjump": car("ProxyJump gate"),
    "two jumps, with user and port": car("ProxyJump gate1,{user}@gate2:{gate}"),
    "a jump's own jump": Setup("Host car\nProxyJump ssh://gate1\nHost gate1\nProxyJump gate2"),
    "token in proxyjump (paramiko 1951)": car("ProxyJump %r@gate"),
    "proxyjump none": Setup("Host car\nProxyJump none\nHost *\nProxyJump gate\nHost gate\n" + NOWHERE),
    "a jump that is down": Setup("Host car\nProxyJump gate\nHost gate\n" + NOWHERE, NOBODY, says=":1 over"),
    "proxycommand (paramiko 1895)": car("ProxyCommand ssh -F {config} -W %h:%p -q %r@gate"),
    "proxycommand for a shell": car('ProxyCommand ssh -F "$HOME/.ssh/config" -W %h:%p gate 2>/dev/null'),
    "proxycommand that fails": car("ProxyCommand echo no VPN >&2", gets_in=NOBODY, says="no VPN"),
    "bindaddress": car("Port {picky}", "BindAddress 127.0.0.2"),
    "a shared connection": car("ControlPath {master}", key=None, gets_in=SSH, says="ControlPath"),
    "controlmaster with none open": car("ControlMaster auto", "ControlPath {dir}/%C"),
    # Host keys
    "unknown host": car("UserKnownHostsFile {new}", gets_in=NOBODY, says="--trust SHA256:"),
    "accept-new": car("UserKnownHostsFile {new}", "StrictHostKeyChecking accept-new"),
    "accept-new and a changed key": car(
        "UserKnownHostsFile {dir}/changed", "StrictHostKeyChecking accept-new", gets_in=NOBODY, says="changed"
    ),
    "no checking": car("UserKnownHostsFile /dev/null", "StrictHostKeyChecking no"),
    "no checking and a changed key": car("UserKnownHostsFile {dir}/changed", "StrictHostKeyChecking no"),
    "no checking for localhost": car("UserKnownHostsFile {new}", "NoHostAuthenticationForLocalhost yes"),
    "hostkeyalias in a second file": car('UserKnownHostsFile {new} "{dir}/with space/k"', "HostKeyAlias pi"),
    "globalknownhostsfile": car("UserKnownHostsFile none", "GlobalKnownHostsFile {dir}/known"),
    "known without its port": car("UserKnownHostsFile {dir}/portless"),
    "host certificate": car("UserKnownHostsFile {dir}/authority", gets_in=SSH, says="@cert-authority"),
    "knownhostscommand": car(
        "UserKnownHostsFile none", "KnownHostsCommand /bin/cat {dir}/known", gets_in=SSH, says="KnownHostsCom"
    ),
    "revokedhostkeys": car("RevokedHostKeys {dir}/host.pub", gets_in=NOBODY, says="RevokedHostKeys"),
    # Algorithms and sessions
    "chosen algorithms": car("Ciphers aes256-ctr", "KexAlgorithms ecdh-sha2-nistp384", "Compression yes"),
    "a cipher that paramiko lacks": car(
        "Ciphers chacha20-poly1305@openssh.com", gets_in=SSH, says="chacha20"
    ),
    "a server with only such a cipher": car("Port {hardened}", gets_in=SSH, says="algorithms"),
    "a terminal and tmux": car("RequestTTY force", "RemoteCommand tmux", says="RemoteCommand is not used"),
    **{f"login shell {name}": car(f"Port {{{name}}}") for name in ("fish", "tcsh", "zsh")},
    "a banner and a chatty bashrc": car("Port {chatty}"),
}


class Servers(contextlib.ExitStack):
    """Servers and agents start when a set-up first names them. All servers share one host key."""

    def __init__(self, folder):
        super().__init__()
        self.dir, self.config, self.new = folder, folder / "home/.ssh/config", folder / "new"
        for name in ("home/.ssh", "conf.d", "with space"):
            (folder / name).mkdir(parents=True)
        self.host_key = make_key(folder / "host")
        authority, wrong = make_key(folder / "ca"), [make_key(folder / f"wrong{n}") for n in range(7)]
        keys = [make_key(folder / "id"), make_key(folder / "ecdsa", "ecdsa"), make_key(folder / "locked")]
        self.keygen("-t", "rsa", "-b", "2048", "-m", "PEM", "-N", "", "-f", folder / "rsa")
        self.keygen("-p", "-a", "1", "-N", "phrase", "-f", folder / "locked")
        make_key(folder / "certified")
        self.keygen("-s", folder / "ca", "-I", "user", "-n", self.user, folder / "certified.pub")
        self.keygen("-s", folder / "ca", "-I", "host", "-h", "-n", "127.0.0.1", folder / "host.pub")
        copies = {"with space/id": "id", "car-127.0.0.1": "id", "bare": "certified", "lone": "locked"}
        for copy, original in (copies | {"public.pub": "locked.pub"}).items():
            shutil.copy(folder / original, folder / copy)
        for name, text in {
            "authorized": "\n".join([*keys, f"cert-authority {authority}", (folder / "rsa.pub").read_text()]),
            "known": f"[127.0.0.1]:* {self.host_key}",
            "changed": f"[127.0.0.1]:* {wrong[0]}",
            "portless": f"127.0.0.1 {self.host_key}",
            "authority": f"@cert-authority * {authority}",
            "with space/k": f"pi {self.host_key}",
            "askpass": "#!/bin/sh\necho phrase",
            "banner": "Authorised users only",
        }.items():
            (folder / name).write_text(f"{text}\n")
        (folder / "askpass").chmod(0o700)

    @cached_property
    def user(self):
        return LOOPBACK.run("id", "-un").stdout.strip()

    def keygen(self, *arguments):
        LOOPBACK.run("ssh-keygen", "-q", *arguments)

    def fill(self, text):
        return text.format_map(self)

    def __getitem__(self, name):
        if name not in vars(self) and not hasattr(type(self), name):
            setattr(self, name, self._server(name))
        return getattr(self, name)

    def _server(self, name):
        own = {
            "two_keys": ["AuthenticationMethods publickey,publickey"],
            "sha256": ["PubkeyAcceptedAlgorithms rsa-sha2-256"],
            "picky": ["AllowUsers *@127.0.0.2"],
            "hardened": ["Ciphers chacha20-poly1305@openssh.com"],
            "chatty": [f"Banner {self.dir}/banner"],
        }.get(name, [])
        if name.endswith("sh"):
            own = [f'ForceCommand exec {program(name, name)} -c "$SSH_ORIGINAL_COMMAND"']
        shared = [f"HostKey {self.dir}/host", f"HostCertificate {self.dir}/host-cert.pub"]
        shared += [f"AuthorizedKeysFile {self.dir}/authorized"]
        shared += ["KexAlgorithms curve25519-sha256@libssh.org,ecdh-sha2-nistp384"]  # which are quick
        sshd = self.enter_context(Sshd(self.dir / f"server-{name}", settings=[*own, *shared]))
        if name == "chatty":
            (sshd.home / ".bashrc").write_text("echo 'ROS sourced'; printf 'no newline \\xff' >&2\n")
        if name == "port":
            (self.dir / "conf.d/car.conf").write_text(f"Host car\nPort {sshd.port}\n")
        return sshd.port

    def _listening(self, path, *command):
        child = self.enter_context(
            subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        )
        self.callback(child.terminate)
        wait_for(path.exists, command[0])
        return path

    def _agent(self, name, *keys):
        path = self._listening(self.dir / name, "ssh-agent", "-D", "-a", self.dir / name)
        asking = {"SSH_ASKPASS": str(self.dir / "askpass"), "SSH_ASKPASS_REQUIRE": "force"}
        env = {**os.environ, **asking, "SSH_AUTH_SOCK": str(path)}
        LOOPBACK.run("ssh-add", *(self.dir / key for key in keys), env=env, stdin=subprocess.DEVNULL)
        return path

    @cached_property
    def agent(self):
        return self._agent("agent", "locked")

    @cached_property
    def issued(self):
        self.keygen("-t", "rsa", "-b", "2048", "-N", "", "-f", self.dir / "brief")
        self.keygen("-s", self.dir / "ca", "-I", "user", "-n", self.user, self.dir / "brief.pub")
        return self._agent("issued", "brief")

    @cached_property
    def crowded(self):
        return self._agent("crowded", *(f"wrong{n}" for n in range(7)), "locked")

    @cached_property
    def master(self):
        path, login = self.dir / "master", ["-i", self.dir / "id", f"-oUserKnownHostsFile={self.dir}/known"]
        return self._listening(
            path, "ssh", "-F", os.devnull, "-MNS", path, *login, "-p", str(self["port"]), "127.0.0.1"
        )
