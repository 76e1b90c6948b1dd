"""`fab` gets in wherever the real `ssh` does, and nowhere else."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from fabric import Config
from hypothesis import given
from hypothesis import strategies as st

from testbed.deploy.openssh import Settings, split_address
from testbed.deploy.ssh import Dialler
from testbed.errors import LabError
from testbed.lab.opening import open_lab
from tests.support import ROOT, command
from tests.testbed.deploy.labs import PYTHON
from tests.testbed.deploy.ssh_setups import DEFAULTS, NOBODY, PARAMIKO, SETUPS, SSH, Servers, car

AWKWARD = "it's \"so\" \\\\ \\' $HOME `id` !! {a,b} *\nsecond line é"


@pytest.fixture(scope="module")
def servers():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, Servers(Path(folder)) as servers:  # short sockets
        device = {"role": "vehicle", "rigid_body": "car", "host": "car", "ssh": {"python": PYTHON}}
        inventory = {"backend": "bench", "devices": {"car": device}}
        (servers.dir / "inventory.yaml").write_text(json.dumps(inventory))
        yield servers


@pytest.fixture
def arrange(servers, monkeypatch):
    def arrange(setup):
        for name in [name for name in os.environ if name.startswith("SSH_") or name == "DISPLAY"]:
            monkeypatch.delenv(name)
        for name, value in (setup.env | {"HOME": "{dir}/home"}).items():
            monkeypatch.setenv(name, servers.fill(value))
        key = f"Host car\nIdentityFile {setup.key or '{dir}/absent'}\n"  # or ssh would try the user's own
        servers.config.write_text(servers.fill(f"{setup.config}\n{DEFAULTS}{key}"))
        servers.new.unlink(missing_ok=True)

    return arrange


def ssh_gets_in(servers):
    login = ["ssh", "-F", servers.config, "-T", "-oRemoteCommand=none", "car", "echo in"]
    done = subprocess.run(login, stdin=subprocess.DEVNULL, capture_output=True, start_new_session=True)
    return done.stdout.endswith(b"in\n")


def dial(servers):
    """Who got in, and what there was to say."""
    dialler = Dialler(open_lab(servers.dir / "inventory.yaml"), Config(lazy=True))
    try:
        with dialler.run("car", ["printf", "%s", AWKWARD]) as (pipe, remark):
            assert AWKWARD.encode() in b"".join(iter(lambda: pipe.recv(1000), b""))
    except LabError as refusal:
        return NOBODY, str(refusal)
    return SSH if "itself" in remark else PARAMIKO, remark


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_fab_does_as_ssh_does(name, servers, arrange):
    setup = SETUPS[name]
    arrange(setup)
    assert ssh_gets_in(servers) == (setup.gets_in != NOBODY)
    arrange(setup)
    who, said = dial(servers)
    assert who == setup.gets_in, said
    assert setup.says in said


def test_a_key_that_is_accepted_is_kept_as_ssh_would_keep_it(servers, arrange):
    arrange(car("UserKnownHostsFile {new}", "StrictHostKeyChecking accept-new", "HashKnownHosts yes"))
    assert dial(servers) == dial(servers) == (PARAMIKO, "")
    (line,) = servers.new.read_text().splitlines()
    assert line.startswith("|1|")
    servers.config.write_text(servers.config.read_text().replace("accept-new", "yes"))
    assert ssh_gets_in(servers)


def test_more_keys_than_the_server_has_patience_for(servers, arrange):
    arrange(car(env={"SSH_AUTH_SOCK": "{crowded}"}))
    assert not ssh_gets_in(servers)
    assert dial(servers) == (PARAMIKO, "")


def test_the_command_survives_a_config_that_paramiko_cannot_parse_and_names_what_it_leaves(servers, arrange):
    arrange(car("ForwardAgent yes", "Host other  # Bob's server"))
    done = command("fabric", "-r", ROOT, "doctor", "--only", "car", cwd=servers.dir)
    assert "logged in to car (ForwardAgent is not used)" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("pi", (None, "pi", None)),
        ("a@b@pi:22", ("a@b", "pi", "22")),
        ("fe80::1", (None, "fe80::1", None)),
        ("ssh://me@[::1]:2", ("me", "::1", "2")),
    ],
)
def test_addresses(text, parts):
    assert split_address(text) == parts


@given(st.lists(st.sampled_from(["identityfile ", "userknownhostsfile ", "port "]) | st.text("%~/${}h2² \n")))
def test_no_answer_is_too_odd_to_read(pieces):
    settings = Settings("car", "".join(pieces))
    assert len(settings.paths("identityfile")) == len(settings.all("identityfile"))
    assert all(isinstance(path, Path) for path in settings.known_hosts("userknownhostsfile"))
