"""The commands on the shipped virtual lab, `fab doctor`, and bad input."""

import contextlib
import shutil
import sys
import time

import pytest

from devices.readings import Body, MocapFrame
from devices.virtual.motive import VirtualMotive
from testbed.deploy.wheelhouse import write_wheel
from testbed.geometry import Pose
from tests.testbed.deploy.labs import DEVICES, HUB, Site, column, started


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.mark.slow
def test_the_virtual_lab_deploys_offline_and_is_operated_in_parts(site):
    offline = {"env": {"PIP_NO_INDEX": "1", "XDG_CACHE_HOME": str(site.folder / "cache")}}
    done = site.fab("deploy", **offline)
    assert started(done) == [*HUB, *DEVICES]
    assert not (site.folder / "cache").exists()

    with site.changed(site.inventory["devices"]["rsu1"], cost=3.0):
        assert started(site.fab("deploy", "--only", "rsu1")) == ["world", "rsu1"]
        assert started(site.fab("rollback")) == ["world", "rsu1"]
        assert "world, rsu1: the release or configuration is out of date" in site.fab("status").stdout
    assert "no earlier release" in site.fab("rollback", status=1).stderr

    with site.edited("pass"):
        assert started(site.fab("deploy", "--only", "target")) == ["target"]

    site.fab("stop", "--only", "target, vehicle2")
    states = column(site.status(status=1), "state")
    assert [name for name, state in states.items() if state == "stopped"] == ["target", "vehicle2"]
    assert started(site.fab("start", "--only", "target")) == ["target"]

    del site.inventory["devices"]["vehicle1"]
    with site.changed(site.inventory["devices"]["target"], rigid_body="renamed"):
        assert "Motive does not list target's rigid body 'renamed'" in site.fab("doctor", status=1).stdout
        site.fab("stop")
    assert site.service("vehicle1").running() is None


@pytest.mark.long
def test_old_releases_are_pruned(site):
    for number in range(4):
        with site.edited(f"number = {number}"):
            site.fab("deploy", "--only", "hub")
    assert len(list(site.lab.state.glob("installed/releases/*"))) == 3


def test_doctor_gives_a_fix_for_each_finding_and_changes_nothing(site, sshd):
    root = site.folder / "never made"
    site.place({"target": sshd, "rsu1": sshd}, root)
    site.inventory["devices"]["target"]["drive"]["port"] = str(site.folder / "ttyKMC")
    site.inventory["devices"]["rsu1"]["camera"]["calibration"] = "rsu1.yaml"
    site.inventory["optitrack"]["command_port"] = site.inventory["hub"]["port"]
    site.save()
    lines = site.fab("doctor", "--backend", "hardware", status=1).stdout.splitlines()
    for level, name, text in [
        ("ok", "target", "it reaches the hub"),
        ("ok", "target", "with venv"),
        ("ok", "target", "GB free"),
        ("problem", "target", "correct `drive.port`"),
        ("problem", "rsu1", "Install NVIDIA's"),
        ("problem", "rsu1", "rsu1.yaml"),
        ("problem", "rsu1", "python -m calibration.detector"),
        ("problem", "mocap", "Motive at 127.0.0.1"),
    ]:
        assert any(line.split()[:2] == [level, name] and text in line for line in lines), (text, lines)
    assert not root.exists()
    assert not (site.folder / ".testbed").exists()


@pytest.mark.long
def test_hardware_that_is_missing_is_a_warning_and_not_a_failed_deploy(site, sshd, root):
    site.place({"target": sshd}, root)
    target = site.inventory["devices"]["target"]
    target["drive"]["port"], target["imu"]["port"] = str(site.folder / "ttyKMC"), str(site.folder / "ttyIMU")
    site.inventory["optitrack"]["command_port"] = site.inventory["hub"]["port"]
    site.save()
    said = site.fab("deploy", "--backend", "hardware").stderr
    assert f"target: warning: {site.folder}/ttyKMC" in said
    assert "mocap: warning: Motive at 127.0.0.1" in said


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("stop --only rsu9", 2, "has no 'rsu9'. Choose from hub, broker"),
        ("status --inventory absent.yaml", 2, "absent.yaml"),
        ("logs --lines many", 2, "--lines many is not a whole number"),
        ("start", 1, "not deployed yet. Run `fab deploy`"),
    ],
)
def test_mistakes_get_one_message(site, arguments, status, message):
    assert message in site.fab(*arguments.split(), status=status).stderr


def test_every_task_is_listed_with_an_example_and_nothing_heavy_is_loaded(site):
    done = site.fab("--list", env={"PYTHONPROFILEIMPORTTIME": "1"})
    for task in ("deploy", "status", "logs", "start", "stop", "rollback", "doctor"):
        assert f"Example: fab {task}" in done.stdout
    assert not any(heavy in done.stderr for heavy in ("numpy", "zmq", "typer"))


def test_doctor_asks_motive_for_its_bodies_before_the_first_deploy(site):
    motive = VirtualMotive("127.0.0.1", {1: "target", 2: "vehicle1"})
    bodies = [Body(number, name, True, Pose((number, 0, 0))) for number, name in motive.bodies.items()]
    site.inventory["devices"] = {
        name: {"role": "vehicle", "host": "127.0.0.1", "rigid_body": name}
        for name in ("vehicle1", "vehicle2")
    }
    with (
        site.changed(site.inventory["optitrack"], command_port=motive.port),
        contextlib.closing(motive),
        site.spawn("fabric", "doctor", "--backend", "hardware", "--only", "mocap") as doctor,
    ):
        while doctor.poll() is None:
            motive.poll(now := time.monotonic())
            motive.publish(MocapFrame(now, round(100 * now), bodies))
            time.sleep(0.01)
        found = doctor.stdout.read()
    assert "Motive lists 'vehicle1'" in found
    assert "does not list vehicle2's rigid body 'vehicle2'" in found


@pytest.mark.long
def test_a_jetsons_own_torch_is_the_one_that_its_agent_gets(site, sshd, tmp_path):
    """The packages are stand-ins in the user's site folder, and one wheel is the inventory's own."""
    own = sshd.home / ".local/lib/python{}.{}/site-packages".format(*sys.version_info)
    site.callback(shutil.rmtree, sshd.home / ".local")
    for module in ("torch", "torchvision", "pyrealsense2"):
        (own / module).mkdir(parents=True)
        (own / module / "__init__.py").write_text(f"raise ImportError('the system {module}')")
    for module, version in (("torch", "2.5.0a0+nv24.8"), ("torchvision", "0.20.0")):
        shutil.unpack_archive(write_wheel(tmp_path, module, version), own, "zip")
    site.place({"rsu1": sshd}, tmp_path / "root")
    site.inventory["devices"]["rsu1"]["packages"] = [write_wheel(site.folder, "my_board", "1.0").name]
    with site.changed(site.inventory["optitrack"], command_port=site.inventory["hub"]["port"]):
        assert "rsu1: warning" in site.fab("deploy", "--backend", "hardware").stderr
    (python,) = tmp_path.glob("root/venvs/*/bin/python")
    code = "from importlib import metadata, util\n"
    code += "print(util.find_spec('torch').origin, metadata.version('my_board'))"
    found = sshd.host.run(python, "-c", code, env={"HOME": str(sshd.home)}).stdout
    assert found == f"{own}/torch/__init__.py 1.0\n"
    assert list(tmp_path.glob("root/venvs/*/lib/*/site-packages/ultralytics"))
