"""Each failure ends in a clear message and a lab that still works. The tests share one deployed lab."""

import contextlib
import os
import select
import shutil
import signal
import socket
import threading
from pathlib import Path

import pytest

from testbed.deploy.answers import survey
from testbed.lab.lock import hold
from testbed.lab.process_table import free_port
from tests.namespaces import make_key
from tests.support import wait_for
from tests.testbed.deploy.labs import HUB, Site

pytestmark = pytest.mark.slow

AGENTS = ("center", "mocap", "world", "target")


@pytest.fixture(scope="module")
def deployed(tmp_path_factory, sshd, root):
    shutil.rmtree(root / "agents", ignore_errors=True)
    with Site(tmp_path_factory.mktemp("lab")).place({"target": sshd}, root) as site:
        site.fab("deploy")
        yield site


def hear(site, key):
    answers = survey(site.lab, AGENTS, 20)
    return {name: getattr(answers[name], key) for name in AGENTS}


@pytest.fixture
def site(deployed):
    """The lab, which must answer afterwards with the release that it had."""
    before = hear(deployed, "release")
    yield deployed
    assert hear(deployed, "release") == before


@pytest.fixture
def undisturbed(site):
    """The lab with a change of code pending, where no agent may be restarted."""
    before = hear(site, "boot")
    with site.edited("pass"):
        yield site
    assert hear(site, "boot") == before


def ssh(site):
    return site.inventory["devices"]["target"]["ssh"]


def test_an_unreachable_host(undisturbed):
    port = free_port()
    with undisturbed.changed(ssh(undisturbed), port=port):
        said = undisturbed.fab("deploy", status=1).stderr
    assert f"target: cannot reach 127.0.0.1:{port} over SSH (Connection refused)" in said
    assert "Nothing was changed" in said


def test_a_refused_login(undisturbed, sshd, tmp_path):
    make_key(tmp_path / "other")
    with undisturbed.changed(ssh(undisturbed), identity_file=str(tmp_path / "other")):
        said = undisturbed.fab("deploy", status=1).stderr
    assert f"refused the login of {sshd.user}" in said
    assert "ssh-copy-id" in said


def test_a_changed_host_key(undisturbed, sshd, tmp_path):
    (tmp_path / "known").write_text(f"[127.0.0.1]:{sshd.port} {make_key(tmp_path / 'old')}\n")
    with undisturbed.changed(ssh(undisturbed), known_hosts=str(tmp_path / "known")):
        said = undisturbed.fab("deploy", status=1).stderr
    assert "has changed" in said
    assert f"ssh-keygen -R '[127.0.0.1]:{sshd.port}' -f {tmp_path}/known" in said


@contextlib.contextmanager
def relay(port, cut):
    """A port that passes one connection on to `port`, until `cut(bytes sent so far)`."""

    def serve(listener):
        with listener.accept()[0] as client, socket.create_connection(("127.0.0.1", port)) as server:
            sent = 0
            while not cut(sent):
                for source in select.select([client, server], [], [], 0.01)[0]:
                    if not (data := source.recv(8192)):
                        return
                    (server if source is client else client).sendall(data)
                    sent += len(data) * (source is client)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        yield listener.getsockname()[1]


@contextlib.contextmanager
def through_relay(site, sshd, cut):
    known = site.folder / "any_port"
    known.write_text(f"[127.0.0.1]:* {sshd.host_key}\n")
    with relay(sshd.port, cut) as port, site.changed(ssh(site), port=port, known_hosts=str(known)):
        yield


def test_a_connection_cut_in_the_middle_of_an_upload(undisturbed, sshd, root):
    releases = set(root.glob("releases/*"))
    with through_relay(undisturbed, sshd, lambda sent: sent > 200_000):
        said = undisturbed.fab("deploy", status=1).stderr
    assert "target: the connection to 127.0.0.1 was cut during an upload" in said
    assert "Nothing was switched" in said
    wait_for(lambda: not list(root.glob("drafts/*")), "the half upload to be removed")
    assert set(root.glob("releases/*")) == releases


def test_a_release_that_crashes_on_one_host_is_taken_back_on_all(site):
    release = hear(site, "release")["target"]
    with site.edited("""assert '"name":"target"' not in open(sys.argv[1]).read(), 'no wheels on this car'"""):
        said = site.fab("deploy", status=1).stderr
    assert "error: target: it ended after starting (exit status 1). Its last log lines:" in said
    assert "    AssertionError: no wheels on this car" in said
    assert said.endswith(f"The lab is back on release {release}.\n")
    assert all(site.service(name).history()[-1]["release"] == release for name in (*HUB, "target"))


def on_trial(site, marker):
    return any(marker in line for line in site.service("target").read_log(5)["lines"])


def test_a_device_goes_back_by_itself_when_the_link_is_lost_after_the_switch(site, sshd):
    with site.edited("print('cut now'); time.sleep(60)"):  # noqa: SIM117
        with through_relay(site, sshd, lambda _: on_trial(site, "cut now")):
            said = site.fab("deploy", "--only", "target", status=1).stderr
    assert "going back by itself: target" in said


@pytest.mark.long
def test_a_deploy_that_is_killed_is_taken_back_and_frees_the_lock(site):
    with (
        site.edited("print('kill now'); time.sleep(60)"),
        site.spawn("fabric", "deploy", "--only=target") as fab,
    ):
        wait_for(lambda: on_trial(site, "kill now"), "the new release to start")
        fab.kill()
    with hold(site.lab, "a test"):
        pass


@pytest.mark.long
def test_a_release_that_never_answers(site):
    with site.edited("print('stuck'); time.sleep(60)"):
        said = site.fab("deploy", "--only", "target", "--timeout", "2", status=1).stderr
    assert "did not answer on the bus within 2 s" in said
    assert "    stuck" in said


@pytest.mark.long
def test_a_port_that_is_taken_leaves_the_bus_where_it_was(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:  # noqa: SIM117
        with site.changed(site.inventory["hub"], port=taken.getsockname()[1]):
            said = site.fab("deploy", "--only", "broker", status=1).stderr
    assert "the bus cannot listen on port" in said


def test_a_killed_agent_comes_back_by_itself_and_its_log_can_be_followed(site):
    pid = hear(site, "pid")["target"]
    with site.spawn("fabric", "logs", "--only", "target", "--follow", "--lines", "1") as logs:
        assert logs.stdout.readline().startswith("target | ")
        os.kill(pid, signal.SIGKILL)
        assert any("target started" in line for line in logs.stdout)
        logs.send_signal(signal.SIGINT)
    assert logs.returncode == 0
    row = site.status("--only", "target")["target"]
    assert (row["state"], row["restarts"]) == ("running", 1)
    assert row["pid"] != pid


@pytest.mark.long
def test_a_deploy_mends_a_killed_supervisord_and_an_altered_release(site, root):
    pid = hear(site, "pid")["target"]
    supervisord = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    os.kill(supervisord, signal.SIGKILL)
    wait_for(lambda: "target" not in survey(site.lab, ["target"], 0.3), "the agent to end with supervisord")
    (root / "releases" / site.service("target").history()[-1]["release"] / "testbed/bus/peer.py").write_text(
        ""
    )
    lines = site.fab("deploy").stdout.splitlines()
    assert [line.split()[0] for line in lines if line.endswith("started")] == ["target"]


def test_a_deploy_during_a_run_is_refused(undisturbed):
    with hold(undisturbed.lab, "degrade_gps"):
        said = undisturbed.fab("deploy", status=1).stderr
    assert "for degrade_gps since" in said
    assert f"process {os.getpid()}" in said


def test_starting_at_boot_keeps_the_rest_of_the_crontab(site, sshd):
    table, crontab = site.folder / "crontab", sshd.home / "bin" / "crontab"
    table.write_text("0 3 * * * backup\n")
    crontab.parent.mkdir()
    try:
        crontab.write_text(f'#!/bin/sh\nif [ "$1" = -l ]; then cat {table}; else cat > {table}; fi\n')
        crontab.chmod(0o755)
        site.fab("deploy", "--boot", "on")
        theirs, ours = table.read_text().splitlines()
        site.fab("deploy", "--boot", "off")
    finally:
        shutil.rmtree(crontab.parent)
    assert table.read_text() == f"{theirs}\n" == "0 3 * * * backup\n"
    site.service("target").stop()
    assert "%" not in ours.replace(r"\%", "")
    sshd.host.run(
        "sh", "-c", ours.removeprefix("@reboot ").replace(r"\%", "%"), env={"PATH": "/usr/bin:/bin"}
    )
