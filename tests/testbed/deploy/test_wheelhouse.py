"""What each role installs, and the wheels that are fetched for it."""

import os
import re
import zipfile
from importlib.metadata import requires

import pytest
from msgspec.structs import replace
from packaging.requirements import Requirement

from testbed.deploy import needs
from testbed.deploy.glibc import BLOCK, needed_minor
from testbed.deploy.needs import Facts, Needs, device_needs, lacks_torch, obstacle
from testbed.deploy.wheelhouse import Wheelhouse, write_wheel
from testbed.errors import LabError
from testbed.lab.opening import TEMPLATE, open_lab
from tests.namespaces import LOOPBACK
from tests.support import program

ARM = Facts("3.10.12", "/usr/bin/python3", "Linux", "aarch64", 64, "2.35", True, "/lab", True, 10**10, {})
JETSON = replace(
    ARM,
    modules={
        "torch": "2.5.0a0+872d972e41.nv24.8",
        "torchvision": "0.20.0",
        "pyrealsense2": "",
        "numpy": "1.26.1",
    },
)
AGENT = {"cryptography", "msgspec", "numpy", "pyzmq", "supervisor"}
CAMERA = AGENT | {"opencv-python-headless"}
YOLO = "ultralytics-opencv-headless"


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def index(tmp_path, monkeypatch):
    """A folder that is pip's only source."""
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    write_wheel(tmp_path, "pip", "25.0")
    return tmp_path


def shipped(backend):
    return open_lab(TEMPLATE / "inventory.yaml", backend)


def names(wheels):
    return {wheel.name.partition("-")[0] for wheel in wheels}


@pytest.mark.parametrize(
    ("backend", "device", "facts", "expected"),
    [
        ("hardware", "target", ARM, AGENT | {"pyserial"}),
        ("bench", "rsu1", JETSON, CAMERA),
        ("bench", "vehicle1", JETSON, CAMERA | {"pyserial"}),
        ("hardware", "rsu1", JETSON, CAMERA | {YOLO}),
        ("hardware", "rsu1", ARM, CAMERA | {"pyrealsense2"}),
    ],
)
def test_a_role_gets_only_what_it_needs(backend, device, facts, expected):
    assert {
        Requirement(text).name for text in device_needs(shipped(backend), device, facts).requirements
    } == expected


def test_a_jetson_keeps_its_own_builds_and_the_numpy_that_they_need():
    lab = shipped("hardware")
    wanted = device_needs(lab, "rsu1", JETSON)
    assert wanted.kept.keys() == {"torch", "torchvision", "pyrealsense2"}
    assert "numpy<2" in wanted.requirements
    assert lacks_torch(lab.inventory.devices["rsu1"], JETSON) is None
    assert "NVIDIA" in lacks_torch(lab.inventory.devices["rsu1"], ARM)


def test_devices_and_the_hub_ask_for_the_same_versions():
    declared = {Requirement(text.partition(";")[0]) for text in requires("smc-testbed")}
    ours = (*needs.EVERY_AGENT, needs.SERIAL, needs.YAML, needs.REALSENSE, needs.YOLO)
    assert set(map(Requirement, ours)) <= declared


def test_hosts_that_cannot_take_the_wheels():
    assert obstacle(ARM) is None
    assert "python3-venv" in obstacle(replace(ARM, venv=False))
    assert "64-bit Raspberry Pi OS" in obstacle(replace(ARM, bits=32))


@pytest.mark.slow
def test_the_targets_wheelhouse_resolves_for_aarch64_and_python_3_10_and_is_kept():
    wheelhouse, told = Wheelhouse(device_needs(shipped("hardware"), "target", ARM), ARM), []
    wheels = wheelhouse.wheels(told.append)
    assert names(wheels) - {"cffi", "pycparser", "typing_extensions"} == AGENT | {"pyserial", "pip"}
    compiled = [wheel.name for wheel in wheels if not wheel.name.endswith("none-any.whl")]
    assert len(compiled) == 5
    assert all(("cp310" in name or "abi3" in name) and "aarch64" in name for name in compiled)
    assert wheelhouse.wheels(told.append) == wheels
    assert len(told) == 1


def test_what_the_host_has_is_left_out_and_what_only_it_needs_is_fetched(index):
    needed = ["torch>=1.8", "torchvision", "armlib; platform_machine == 'aarch64'", "gui; extra == 'gui'"]
    write_wheel(index, "detector", "1.0", "".join(f"Requires-Dist: {text}\n" for text in needed))
    for name in ("torch", "armlib", "gui"):
        write_wheel(index, name, "3.0")
    kept = {"torch": JETSON.modules["torch"], "torchvision": ""}
    wheels = Wheelhouse(Needs(["detector"], kept=kept), ARM).wheels(print)
    assert names(wheels) == {"pip", "detector", "armlib"}


def test_a_package_without_a_wheel_is_named_and_nothing_is_cached(index):
    with pytest.raises(LabError, match=r"(?s)no wheels for Python 3\.10 on aarch64.*my-board"):
        Wheelhouse(Needs(["my-board"]), ARM).wheels(print)
    assert not any(path.is_dir() for path in index.glob("cache/smc-testbed/wheelhouses/*"))


def compiled(folder, version, glibc):
    """A wheel whose name suits any glibc, as pyrealsense2's for aarch64 do."""
    wheel = write_wheel(folder, "sdk", version)
    with zipfile.ZipFile(wheel, "a") as archive:
        archive.writestr("sdk/lib.so.2", bytes(BLOCK - 8) + b"\0GLIBC_2.%d\0GLIBC_2.17\0" % glibc)
    return wheel.rename(folder / f"sdk-{version}-cp310-cp310-manylinux2014_aarch64.whl")


def test_the_newest_wheel_that_really_loads_is_chosen_even_over_a_cached_one(index):
    good, bad = compiled(index, "1.0", 34), compiled(index, "2.0", 38)
    wheelhouse, told = Wheelhouse(Needs(["sdk"]), ARM), []
    (cached := index / "cache/smc-testbed/wheelhouses" / wheelhouse.name).mkdir(parents=True)
    for wheel in (bad, index / "pip-25.0-py3-none-any.whl"):
        (cached / wheel.name).write_bytes(wheel.read_bytes())
    assert wheelhouse.wheels(told.append)[-1].name == good.name
    assert "sdk 2.0 needs glibc 2.38, and the device has 2.35" in told[-1]


def test_a_host_too_old_for_every_wheel_is_told_what_it_needs(index):
    compiled(index, "1.0", 34)
    with pytest.raises(LabError, match=r"sdk 1\.0 needs glibc 2\.34, and the device has 2\.31.*JetPack 6"):
        Wheelhouse(Needs(["sdk"]), replace(ARM, glibc="2.31")).wheels(print)


@pytest.mark.long
def test_the_indexs_pyrealsense2_for_jetpack_6_needs_what_readelf_says(tmp_path):
    wheel = Wheelhouse(Needs([needs.REALSENSE]), ARM).wheels(print)[-1]
    zipfile.ZipFile(wheel).extractall(tmp_path / "files")
    said = LOOPBACK.run(program("readelf", "binutils"), "-V", *tmp_path.glob("files/**/*.so")).stdout
    assert needed_minor(wheel) == max(map(int, re.findall(r"Name: GLIBC_2\.(\d+)", said))) <= 35


@pytest.mark.long
def test_a_jetsons_wheelhouse_resolves_without_torch():
    wheels = Wheelhouse(device_needs(shipped("hardware"), "rsu1", JETSON), JETSON).wheels(print)
    assert "ultralytics_opencv_headless" in names(wheels)
    assert not any(name.startswith(("torch", "nvidia_cu", "pyrealsense2")) for name in names(wheels))
    assert any(wheel.name.startswith("numpy-1.") for wheel in wheels)
