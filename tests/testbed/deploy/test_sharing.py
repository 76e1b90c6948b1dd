"""One device, with two hubs, two backends, and the first release before them."""

import json
import shutil
import signal
import subprocess
import time
from contextlib import closing

import pytest

from experiments.sweep.grid import plan_grid
from experiments.sweep.pools import in_lab
from testbed.bus.routes import RUNNER
from testbed.deploy.holders import Holder
from testbed.deploy.steward.claims import LAPSE, Claims
from testbed.deploy.steward.service import Service
from testbed.errors import LabError
from testbed.lab.identity import this_hub
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.lab.presence import RESERVE_LAPSE, RUNNER_LAPSE, Presence
from testbed.lab.process_table import free_port
from tests.support import ROOT, program, wait_for
from tests.testbed.deploy.labs import HUB, PACKAGES, Site, started

FIRST_RELEASE = "d0526a4"


@pytest.fixture
def site(tmp_path, sshd, root):
    shutil.rmtree(root / "agents", ignore_errors=True)
    with Site(tmp_path / "first").place({"target": sshd}, root) as site:
        target = site.inventory["devices"]["target"]
        target["drive"]["port"], target["imu"]["port"] = str(tmp_path / "ttyKMC"), str(tmp_path / "ttyIMU")
        site.inventory["optitrack"]["command_port"] = site.inventory["hub"]["port"]
        site.save()
        yield site


def runs(site):
    """The backend and release of the device's agent."""
    setup = site.service("target").running()
    configuration = site.roots["target"] / "configurations" / setup["configuration"] / "agent.json"
    return json.loads(configuration.read_text())["backend"], setup["release"]


def boot(site):
    site.service("target").stop()
    site.hub.run("sh", site.service("target").folder / "boot.sh", env={"PATH": "/usr/bin:/bin"})


@pytest.mark.realtime
def test_two_hubs(site, tmp_path, sshd, root):
    site.fab("deploy")
    second = site.enter_context(Site(tmp_path / "second").place({"target": sshd}, root))
    second.inventory["devices"] = {"car": second.inventory["devices"]["target"]}  # whatever they call it
    second.roots["car"] = root
    second.save()
    agent = site.service("target")
    before = agent.running()

    with site.spawn("experiments.run", "degrade_gps") as run:
        wait_for(lambda: (agent.presence() or {}).get("run") or run.poll() is not None, "the run")
        said = second.fab("deploy", "--take-over", status=1).stderr
        assert run.poll() is None, run.stderr.read()
        run.send_signal(signal.SIGINT)
    assert f"({site.folder}) for the run " in said
    assert "-degrade_gps-" in said
    assert f"since {time.strftime('%Y-')}" in said

    assert "it is idle, but held by" in second.fab("deploy", status=1).stderr
    assert "it is idle, but held by" in second.fab("stop", "--only", "car", status=1).stderr
    assert agent.running() == before

    assert "car: taken over; it was held by" in second.fab("deploy", "--take-over").stderr
    assert agent.running() is None
    row = site.status("--only", "target", status=1)["target"]
    assert row["state"] == "taken"
    assert str(second.folder) in row["holder"]

    for name in ("car", *HUB):  # as when the second laptop is gone and the car has been switched off and on
        second.service(name).stop()
    assert "who has vanished" in site.fab("start").stderr
    assert agent.running() == before


@pytest.mark.realtime
def test_a_sweep_keeps_its_devices_until_its_end(site, tmp_path, sshd, root, monkeypatch, capsys):
    site.fab("deploy")
    second = site.enter_context(Site(tmp_path / "second").place({"target": sshd}, root))
    agent, lab = site.service("target"), site.lab
    grid = plan_grid(lab, "degrade_gps", (), ["duration=0.5", "timeline=[]"], 2)
    with closing(in_lab(grid.tasks, lab, tmp_path / "out/runs")) as outcomes:
        next(outcomes)
        wait_for(lambda: not agent.presence()["run"], "the first run to end")
        said = second.fab("deploy", "--take-over", status=1).stderr
    assert f"({site.folder}) for a sweep into {tmp_path}/out since" in said
    wait_for(lambda: not agent.presence()["reserved"], "the agent to be free", RESERVE_LAPSE / 2)

    second.fab("deploy", "--take-over")
    monkeypatch.setattr("experiments.running.director.READY_TIMEOUT", 1.0)
    with pytest.raises(LabError, match="target is waiting for its agent to answer"):
        list(in_lab(grid.tasks[1:], lab, tmp_path / "out/runs"))
    assert "`fab status` shows" in capsys.readouterr().err


@pytest.mark.slow
def test_the_upgrade_from_the_first_release_and_two_backends(site, tmp_path):
    """That release kept one history for both backends, with the bench on top."""
    (old := tmp_path / "old").mkdir()
    archive = [program("git", "git"), "-C", ROOT, "archive", FIRST_RELEASE, *PACKAGES]
    if (packed := subprocess.run(archive, capture_output=True)).returncode:
        pytest.skip("the first release's code comes from git: clone with the whole history")
    subprocess.run(["tar", "-xC", old], input=packed.stdout, check=True)
    site.take_code(old)
    hardware = ("--backend", "hardware")
    site.fab("deploy", *hardware)
    site.fab("stop", *hardware)
    site.fab("deploy")
    _, first = runs(site)

    site.take_code(ROOT)
    assert started(site.fab("deploy")) == [*HUB, "target"]
    assert runs(site) != ("bench", first)
    assert started(site.fab("rollback")) == [*HUB, "target"]
    assert runs(site) == ("bench", first)
    assert "no earlier release" in site.fab("rollback", status=1).stderr
    boot(site)
    site.fab("stop", *hardware, "--only", "target")
    assert runs(site) == ("bench", first)

    site.fab("stop")
    site.fab("start", *hardware)
    assert runs(site) == ("hardware", first)
    boot(site)
    assert runs(site) == ("hardware", first)


def hub(name):
    where = {"host": "127.0.0.1", "port": free_port(), "since": 1e9, "arrived": time.monotonic()}
    return {"id": name, "who": name, "deployment": name, "deployments": [name], "names": ["car"], **where}


def claims(root, name):
    return Claims(root, Service(root, "car", name), hub(name))


def test_a_command_keeps_other_hubs_out_until_it_ends(tmp_path):
    ann, bob = claims(tmp_path, "ann"), claims(tmp_path, "bob")
    assert ann.reserve("fab deploy") is None
    assert claims(tmp_path, "ann").holder() is None
    found = bob.reserve("fab start")
    holder = Holder(found["who"], found["since"], found["doing"], found["lapsed"])
    assert "in use by ann for fab deploy since 2001-09-0" in str(holder.refusal(take_over=True))
    ann.close()
    assert bob.holder() is None


@pytest.mark.parametrize(
    ("silence", "doing", "lapsed"),
    [(1, "the run lap", False), (RUNNER_LAPSE + 1, None, False), (LAPSE + 1, None, True)],
)
def test_a_claim_lapses_when_its_hub_vanishes_in_mid_run(tmp_path, monkeypatch, silence, doing, lapsed):
    (tmp_path / "agents/car").mkdir(parents=True)
    claims(tmp_path, "ann").own()
    presence = Presence()
    presence.heard(RUNNER)
    presence.update("lap", True, None)
    monkeypatch.setattr(Service, "presence", lambda _: presence.report(time.monotonic() + silence))
    holder = claims(tmp_path, "bob").holder()
    assert (holder["who"], holder["doing"], holder["lapsed"]) == ("ann", doing, lapsed)


def test_a_killed_sweep_frees_its_devices_and_a_later_run_does_not_revive_it(monkeypatch):
    presence = Presence()
    presence.heard(RUNNER)
    presence.reserve("a sweep")
    later = time.monotonic() + RESERVE_LAPSE + 1
    assert presence.report(later - 10)["reserved"] == "a sweep"
    assert presence.report(later)["reserved"] is None
    monkeypatch.setattr(time, "monotonic", lambda: later)
    presence.update(None, True, None)
    presence.heard(RUNNER)
    assert presence.report(later)["reserved"] is None


def test_devices_that_are_one_computer_do_not_take_each_other_for_rivals(tmp_path):
    for name in ("car", "camera", "van"):
        (tmp_path / "agents" / name).mkdir(parents=True)
        Claims(tmp_path, Service(tmp_path, name), hub("ann")).own()
    bob = Claims(tmp_path, Service(tmp_path, "car"), hub("bob") | {"names": ["car", "camera"]})
    assert [rival.folder.name for rival in bob.rivals()] == ["van"]


def test_a_stray_file_among_the_agents_is_no_agent(tmp_path):
    (tmp_path / "agents").mkdir()
    (tmp_path / "agents/notes.txt").touch()
    assert claims(tmp_path, "ann").holder() is None


def test_a_folder_that_is_moved_is_the_same_hub_and_a_copy_is_another(tmp_path):
    def identity(name, create=True):
        return this_hub(open_lab(tmp_path / name / "inventory.yaml", "bench"), create)

    (tmp_path / "lab").mkdir()
    shutil.copy(TEMPLATE / "inventory.yaml", tmp_path / "lab")
    assert identity("lab", create=False).id == ""
    original = identity("lab")
    shutil.copytree(tmp_path / "lab", tmp_path / "copy")
    (tmp_path / "lab").rename(tmp_path / "moved")
    assert identity("moved").id == original.id != identity("copy").id
    assert identity("copy").deployment == original.deployment
