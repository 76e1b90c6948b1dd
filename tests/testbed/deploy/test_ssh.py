"""Host keys and every way of logging in, against OpenSSH."""

import contextlib
import json
import os
import pty
import subprocess
import sys
from functools import partial

import pytest
from fabric import Config
from hypothesis import given
from hypothesis import strategies as st

from testbed.deploy.fleet import Fleet
from testbed.deploy.host_keys import KnownHost
from testbed.deploy.logins import Keys
from testbed.deploy.openssh import Settings
from testbed.deploy.ssh import Dialler
from testbed.errors import InputError, LabError
from testbed.lab.opening import open_lab
from testbed.lab.process_table import free_port
from tests.namespaces import LOOPBACK, Sshd, make_key
from tests.support import ROOT, need_root, program, wait_for
from tests.testbed.deploy.labs import PYTHON


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)


def lab_with(folder, ssh, host="127.0.0.1", names=("car",)):
    devices = {name: {"role": "vehicle", "rigid_body": name, "host": host} for name in names}
    inventory = {"backend": "bench", "ssh": {"python": PYTHON, **ssh}, "devices": devices}
    (folder / "inventory.yaml").write_text(json.dumps(inventory))
    return open_lab(folder / "inventory.yaml")


def log_in(lab, trusted=(), ssh_config=""):
    """The device's install folder, as its steward tells it."""
    (lab.folder / "config").write_text(ssh_config)
    dialler = Dialler(lab, Config(lazy=True, runtime_ssh_path=str(lab.folder / "config")), trusted)
    with Fleet(lab, ["car"], dialler) as fleet:
        fleet.require_all()
        return fleet.members[0].facts().root


def without(login, key):
    return {name: value for name, value in login.items() if name != key}


def test_an_unknown_key_is_shown_and_trusted_only_by_its_fingerprint(sshd, tmp_path):
    lab = lab_with(tmp_path, without(sshd.login, "known_hosts"))
    fingerprint = LOOPBACK.run("ssh-keygen", "-lf", sshd.folder / "host_key.pub").stdout.split()[1]
    with pytest.raises(LabError) as refusal:
        log_in(lab, ["SHA256:another"])
    assert f"`fab deploy --trust {fingerprint}`" in str(refusal.value)
    assert not (tmp_path / ".ssh").exists()
    log_in(lab, [fingerprint])
    assert (tmp_path / ".ssh/known_hosts").read_text() == sshd.known_hosts.read_text()
    assert log_in(lab) == str(sshd.home / "smc-testbed")

    (tmp_path / ".ssh/known_hosts").write_text(f"[127.0.0.1]:{sshd.port} {make_key(tmp_path / 'k', 'ecdsa')}")
    with pytest.raises(LabError, match="has changed"):
        log_in(lab, [fingerprint])


def test_hashed_untidy_and_revoked_entries(sshd, tmp_path):
    known = tmp_path / "known"
    known.write_text(sshd.known_hosts.read_text())
    LOOPBACK.run("ssh-keygen", "-Hf", known)
    known.write_text(f"# a note\n@cert-authority * {sshd.host_key}\n* ssh-rsa broken\n{known.read_text()}")
    lab = lab_with(tmp_path, sshd.login | {"known_hosts": "known"})
    assert log_in(lab)
    known.write_text(f"{known.read_text()}@revoked * {sshd.host_key}\n")
    with pytest.raises(LabError, match="revoked"):
        log_in(lab)


@given(st.lists(st.text("|1*@![]:,=Aa \n") | st.sampled_from(["car ", "|1|", " ssh-rsa ", " ssh-ed25519 "])))
def test_no_known_hosts_file_is_too_broken_to_read(tmp_path_factory, pieces):
    file = tmp_path_factory.getbasetemp() / "broken_known_hosts"
    file.write_text("".join(pieces))
    assert KnownHost("car", [file], ()).key_types() == set()


def test_a_server_with_several_keys_is_asked_for_the_one_on_record(tmp_path):
    key = make_key(tmp_path / "second", "ecdsa")
    with Sshd(tmp_path / "server", settings=[f"HostKey {tmp_path}/second"]) as sshd:
        sshd.known_hosts.write_text(f"[127.0.0.1]:{sshd.port} {key}\n")
        (sshd.home / ".bashrc").write_text("printf 'Welcome, with no end of line'\n")
        assert log_in(lab_with(tmp_path, sshd.login))


def test_ssh_config_with_an_alias_and_a_jump_host_whose_key_is_verified_too(sshd, tmp_path):
    config = f"""
        Host pi
            ProxyJump gate
        Host gate
            HostKeyAlias gate
        Host *
            HostName 127.0.0.1
            Port {sshd.port}
            User {sshd.user}
            IdentityFile {tmp_path}/absent
            IdentityFile {sshd.identity}
            UserKnownHostsFile {tmp_path}/known {sshd.known_hosts}
    """
    lab = lab_with(tmp_path, {}, host="pi")
    with pytest.raises(LabError, match="the host key of gate is unknown"):
        log_in(lab, ssh_config=config)
    (tmp_path / "known").write_text(f"gate {sshd.host_key}\n")
    assert log_in(lab, ssh_config=config)


def test_a_key_in_ssh_agent(sshd, tmp_path, monkeypatch):
    lab = lab_with(tmp_path, without(sshd.login, "identity_file"))
    with pytest.raises(LabError, match="refused the login"):
        log_in(lab)
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    monkeypatch.setenv("SSH_AUTH_SOCK", "agent")
    command = [program("ssh-agent", "openssh-client"), "-D", "-a", "agent"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as agent:
        try:
            wait_for((tmp_path / "agent").exists, "ssh-agent")
            LOOPBACK.run("ssh-add", sshd.identity)
            assert log_in(lab)
        finally:
            agent.terminate()


@pytest.mark.parametrize("kind", ["ecdsa", "ed25519"])
def test_a_key_is_read_whatever_its_padding_and_with_its_passphrase(tmp_path, kind):
    """The comment's length decides the padding."""
    file, public = tmp_path / "key", make_key(tmp_path / "key", kind).split()[1]
    settings = Settings("car", "pubkeyauthentication true\nidentityagent none")

    def offered(passphrase):
        return [key.get_base64() for key in Keys(settings, [file], passphrase, contextlib.ExitStack())._left]

    for length in range(8):
        LOOPBACK.run("ssh-keygen", "-c", "-C", "x" * length, "-f", file)
        assert offered("unneeded") == [public]
    LOOPBACK.run("ssh-keygen", "-p", "-a", "1", "-N", "phrase", "-f", file)
    assert (offered("phrase"), offered("wrong")) == ([public], [])


def with_password(folder, password):
    need_root("give sshd a password file of its own")
    hashed = LOOPBACK.run(program("openssl", "openssl"), "passwd", "-6", password).stdout.strip()
    own_shadow = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/shadow && exec "$@"']
    settings = ["PasswordAuthentication yes", "PermitRootLogin yes"]
    sshd = Sshd(folder, settings=settings, wrapper=[*own_shadow, folder / "shadow"])
    (folder / "shadow").write_text(f"root:{hashed}:20000::::::\n")
    return sshd


def stop_and_type(folder, typed, *flags):
    """`fab stop` on a terminal, where it must ask for exactly these passwords."""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "fabric", "-r", ROOT, *flags, "stop", "--only", "car,van"]
    ends = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **ends) as fab:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError), os.fdopen(ours, "r+b", buffering=0) as terminal:
            while True:
                screen += terminal.read(1000)
                if screen.endswith(b"Password for root@127.0.0.1: "):
                    terminal.write(typed.pop(0))
    assert (fab.returncode, typed) == (0, [])
    assert b"Stopped car, van." in screen
    assert b"roundabout" not in screen


def test_a_password_is_asked_for_until_it_is_right_and_once_for_all_devices(tmp_path):
    with with_password(tmp_path / "server", "roundabout") as sshd:
        lab_with(tmp_path, without(sshd.login, "identity_file"), names=("car", "van"))
        stop_and_type(tmp_path, [b"wrong\n", b"roundabout\n"])


def test_a_jump_host_and_the_devices_never_get_each_others_password(tmp_path):
    with (
        with_password(tmp_path / "gate", "campus") as gate,
        with_password(tmp_path / "car", "roundabout") as car,
    ):
        lab_with(tmp_path, without(car.login, "identity_file"), names=("car", "van"))
        car.known_hosts.write_text(car.known_hosts.read_text() + gate.known_hosts.read_text())
        (config := tmp_path / "config").write_text(
            f"Host gate\nHostName 127.0.0.1\nPort {gate.port}\nProxyJump none\nHost *\nProxyJump gate\n"
        )
        stop_and_type(tmp_path, [b"campus\n", b"roundabout\n"], "-S", config)
    assert "Failed password" not in gate.log.read_text() + car.log.read_text()


def test_a_python_that_is_missing_or_too_old(sshd, tmp_path):
    with pytest.raises(LabError, match=r"has no python3\.99\. Install Python"):
        log_in(lab_with(tmp_path, sshd.login | {"python": "python3.99"}))
    old = tmp_path / "old"
    old.write_text(f'#!/bin/sh\nexec {PYTHON} -c "import sys; sys.version_info = (3, 8, 10)\n$2"\n')
    old.chmod(0o755)
    with pytest.raises(LabError, match=r"its Python is 3\.8 and agents need 3\.10.*JetPack 6"):
        log_in(lab_with(tmp_path, sshd.login | {"python": str(old)}))


def test_an_identity_file_that_does_not_exist_is_bad_input(sshd, tmp_path):
    with pytest.raises(LabError, match=r"Correct `ssh\.identity_file`") as refusal:
        log_in(lab_with(tmp_path, sshd.login | {"identity_file": "absent"}))
    assert refusal.value.exit_status == InputError.exit_status


def test_many_devices_are_dialled_at_once(tmp_path, request):
    request.addfinalizer(partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1e-5)
    names = [f"car{number}" for number in range(30)]
    lab = lab_with(tmp_path, {"port": free_port()}, names=names)
    with Fleet(lab, names, Dialler(lab, Config(lazy=True))) as fleet:
        assert ["Connection refused" in str(fleet.unreached[name]) for name in names] == [True] * 30


def test_a_control_path_too_long_for_a_socket_is_passed_over(sshd, tmp_path):
    config = f"ControlPath {tmp_path}/{'x' * 300}"
    assert log_in(lab_with(tmp_path, sshd.login), ssh_config=config)
