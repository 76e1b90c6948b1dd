"""What an agent runs in, and doctor's look at it. The device's own builds are stand-ins."""

import os
import shutil
import sys

import pytest

from testbed.deploy.imports import import_finding
from testbed.deploy.steward.environment import expand, try_import
from testbed.deploy.wheelhouse import write_wheel
from tests.namespaces import Sshd
from tests.testbed.deploy.labs import PYTHON, Site, started

SITE = "lib/python{}.{}/site-packages".format(*sys.version_info)
TORCH = "import os\nclass cuda:\n    is_available = lambda: os.environ.get('GPU') == '1'\n"


def build(folder, name, code="", version=None):
    (folder / name).mkdir(parents=True)
    (folder / name / "__init__.py").write_text(code)
    if version:
        shutil.unpack_archive(write_wheel(folder, name, version), folder, "zip")


def test_variables_are_filled_in_on_the_device(monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": "/home/pi", "LD_LIBRARY_PATH": "/cuda"})
    typed = {"PYTHONPATH": "~/a:$PYTHONPATH:~/b", "PRICE": "$$5 ~ ${HOME}"}
    assert expand(typed) == {
        "LD_LIBRARY_PATH": "/cuda",
        "PYTHONPATH": "/home/pi/a:/home/pi/b",
        "PRICE": "$5 ~ /home/pi",
    }


@pytest.mark.parametrize(
    ("code", "level", "text"),
    [
        (TORCH, "warning", "torch 2.5 imports, without CUDA"),
        ("raise ImportError('libcusparseLt.so.0: cannot open')", "problem", "libcusparseLt.so.0"),
        ("import signal; signal.raise_signal(signal.SIGTERM)", "problem", "Python crashes: Terminated"),
    ],
)
def test_a_build_that_is_there_and_not_well(tmp_path, code, level, text):
    build(tmp_path, "torch", code, "2.5")
    finding = import_finding("torch", try_import(PYTHON, "torch", "torch", {}, [str(tmp_path)]), own=True)
    assert finding.level == level
    assert text in finding.text
    assert not list(tmp_path.rglob("*.pyc"))


@pytest.fixture
def device(tmp_path):
    """A host whose Python is a venv."""
    with Sshd(tmp_path / "device") as sshd:
        sshd.host.run(PYTHON, "-m", "venv", "--without-pip", sshd.home / "yolo")
        yield sshd


def lab_on(folder, name, sshd, **more):
    site = Site(folder / "lab").place({name: sshd})
    site.inventory["devices"][name]["ssh"]["python"] = "~/yolo/bin/python"
    site.inventory["devices"][name] |= more
    site.inventory["optitrack"]["command_port"] = site.inventory["hub"]["port"]
    site.save()
    return site


def test_doctor_tries_builds_in_a_venv_and_behind_bashrc_before_any_deploy(tmp_path, device):
    build(device.home / "yolo" / SITE, "torch", TORCH, "2.5.0a0+nv24.8")
    build(device.home / "listed", "torchvision", version="0.20.0")
    build(device.home / "built", "pyrealsense2", "__version__ = '2.55.1'")
    for name in (".bashrc", ".zshrc"):
        (device.home / name).write_text("case $- in *i*) export PYTHONPATH=$PYTHONPATH:~/built;; esac\n")
    with lab_on(tmp_path, "rsu1", device, environment={"GPU": 1, "PYTHONPATH": "~/listed"}) as site:
        found = site.fab("doctor", "--backend", "hardware", "--only", "rsu1", status=1).stdout
    assert "torch 2.5.0a0+nv24.8 imports, with CUDA" in found
    assert "torchvision 0.20.0 imports" in found
    assert "pyrealsense2 2.55.1 imports" in found


@pytest.mark.slow
def test_an_agent_gets_its_pythons_packages_and_its_variables_and_a_cut_file_is_mended(tmp_path, device):
    build(device.home / "yolo" / SITE, "my_board", "import os; print('my board on', os.environ['BUS'])")
    build(device.home / "yolo" / SITE, "zmq", "raise ImportError('too old')")
    probe = """if '"name":"target"' in open(sys.argv[1]).read(): import my_board"""
    with lab_on(tmp_path, "target", device, environment={"BUS": "~/can 0%"}) as site, site.edited(probe):
        site.fab("deploy")
        assert f"my board on {device.home}/can 0%" in site.service("target").read_log(20)["lines"]

        library = next(device.home.glob(f"smc-testbed/venvs/*/{SITE}/msgspec/_core*.so"))
        whole = library.read_bytes()
        library.unlink()  # the running agent has it mapped
        library.write_bytes(whole[:4096])
        found = site.fab("doctor", "--only", "target", status=1).stdout
        assert f"{library.name} is damaged" in found
        assert "the agent cannot import msgspec" in found
        assert "pyserial 3." in found

        assert started(site.fab("deploy")) == ["target"]
        assert library.read_bytes() == whole

        (history := device.home / "smc-testbed/agents/target/history.json").write_bytes(bytes(400))
        assert "target: its history is damaged" in site.fab("rollback", status=1).stderr
        ran = site.service("target").running()
        with site.edited("""if '"name":"target"' in open(sys.argv[1]).read(): sys.exit("broken")"""):
            assert f"back on release {ran['release']}." in site.fab("deploy", status=1).stderr
        assert site.service("target").running() == ran
        assert f"{history} is damaged" in site.fab("stop", "--only", "target").stderr
        assert started(site.fab("deploy")) == ["target"]
        assert "damaged" not in site.fab("status").stderr
