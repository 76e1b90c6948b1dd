"""The parts of a host's housekeeping that a deploy does not show."""

import io
import shutil
import sys

import msgspec
import pytest

from testbed.deploy.doctor import camera_finding, port_finding
from testbed.deploy.fleet import Setup
from testbed.deploy.steward.facts import cameras, serial_port, uarts
from testbed.deploy.steward.service import Service, folders_in_use
from testbed.deploy.steward.store import Refusal, Store
from testbed.deploy.steward.supervision import LOG_BYTES
from testbed.schema.inventory import Camera
from tests.support import ROOT, wait_for


def with_history(root):
    (root / "agents/target").mkdir(parents=True)
    return shutil.copy(ROOT / "tests/formats/deploy_history_v1.json", root / "agents/target/history.json")


def test_a_history_of_version_1_opens_and_a_newer_one_is_refused(tmp_path):
    file, service = with_history(tmp_path), Service(tmp_path, "target")
    assert [setup.release for setup in msgspec.convert(service.history(), list[Setup])] == ["r1", "r2"]
    file.write_text('{"version": 3}')
    with pytest.raises(Refusal, match="newer"):
        service.history()


@pytest.mark.parametrize(
    "content", [b"", b"[", b"\0" * 300, b"\xff\xfe\xfd", b"[]", b'{"version": 2, "setups": [1]}']
)
def test_a_damaged_history_is_named_and_then_set_aside(tmp_path, content):
    file, service = with_history(tmp_path), Service(tmp_path, "target")
    setups = service.history()
    file.write_bytes(content)
    assert (service.history(), service.state()["damaged_history"]) == ([], str(file))
    service.commit(setups)
    assert (service.history(), service.state()["damaged_history"]) == (setups, None)
    assert file.with_suffix(".damaged").read_bytes() == content


def test_a_history_of_version_2_keeps_each_deployments_setups_apart(tmp_path):
    (tmp_path / "agents/target").mkdir(parents=True)
    shutil.copy(ROOT / "tests/formats/deploy_history_v2.json", tmp_path / "agents/target/history.json")
    bench, hardware = (Service(tmp_path, "target", key) for key in ("bench-key", "hardware-key"))
    (setup,) = hardware.history()
    assert msgspec.convert(setup, Setup).environment == {"CUDA_VISIBLE_DEVICES": "0"}
    hardware.commit([setup, setup | {"release": "r3"}])
    assert [one["release"] for one in bench.history()] == ["r2"]
    assert [one["release"] for one in Service(tmp_path, "target").history()] == ["r2", "r1", "r3"]


def test_pruning_keeps_what_a_rollback_needs(tmp_path):
    with_history(tmp_path)
    kept = {"releases/r1", "releases/r2", "configurations/c1", "venvs/v1", "agents/target"}
    for folder in kept | {"releases/r0", "configurations/c0", "venvs/v0", "drafts/99999999-x"}:
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    Store(tmp_path, io.BytesIO()).prune(folders_in_use(tmp_path))
    assert {str(path.relative_to(tmp_path)) for path in tmp_path.glob("*/*")} == kept


def test_an_upload_that_is_not_what_was_announced_is_not_kept(tmp_path):
    with pytest.raises(Refusal):
        Store(tmp_path, io.BytesIO(b"abc")).put("releases/r", {"a.py": "0" * 64}, {"a.py": 3})
    assert not list(tmp_path.glob("*/*"))


AGENT = """
import pathlib, signal, subprocess, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped by SIGTERM"))
child = "import sys, time; sys.stdin.read(); time.sleep(0.5); open('outlived', 'w')"
watchdog = subprocess.Popen([sys.executable, "-c", child], stdin=subprocess.PIPE, start_new_session=True)
for number in range({lines}):
    print(number, "x" * 990)
print("ready")
time.sleep(60)
"""


def test_logs_rotate_and_a_stop_spares_the_watchdog(tmp_path):
    count = LOG_BYTES * 3 // 2000
    (tmp_path / "releases/r").mkdir(parents=True)
    (tmp_path / "releases/r/chatty.py").write_text(AGENT.format(lines=count))
    service, folder = Service(tmp_path, "car"), tmp_path / "agents/car"
    setup = msgspec.to_builtins(Setup("r", "c", "chatty", sys.executable, None))
    cursor = service.attempt(setup, patience=0)
    try:
        wait_for(lambda: service.read_log(1)["lines"] == ["ready"], "the agent")
    finally:
        service.stop()
    assert (folder / "agent.log").stat().st_size < LOG_BYTES
    *numbered, _, last = service.read_log(10 * count, cursor)["lines"]
    assert [int(line.split()[0]) for line in numbered] == list(range(count))
    assert last == "stopped by SIGTERM"
    wait_for((folder / "outlived").exists, "the watchdog to finish", 10)


def test_cameras_are_found_on_usb(tmp_path):
    assert camera_finding(cameras(tmp_path), Camera()).level == "problem"
    for port, product, speed in (
        ("1-1", "USB2.0 Hub", 480),
        ("1-2", "Intel(R) RealSense(TM) Depth Camera 435", 480),
    ):
        (tmp_path / port).mkdir()
        (tmp_path / port / "product").write_text(f"{product}\n")
        (tmp_path / port / "speed").write_text(f"{speed}\n")
    assert "USB 2" in camera_finding(cameras(tmp_path), Camera()).text
    assert camera_finding([5000], Camera()).level == "ok"
    assert "camera.serial" in camera_finding([5000, 5000], Camera()).text


@pytest.mark.parametrize(
    ("path", "fix"),
    [
        ("/dev/ttyAMA1", "ttyAMA2 to 5"),
        ("/dev/ttyAMA4", "`dtoverlay=uart4`"),
        ("/dev/ttyKMC", "Plug the board"),
    ],
)
def test_a_uart_that_is_missing_gets_its_own_fix(tmp_path, path, fix):
    (tmp_path / "ttyAMA0").touch()
    text = port_finding("imu", path, None, uarts(tmp_path)).text
    assert fix in text
    assert f"it has {tmp_path}/ttyAMA0" in text


def test_a_serial_port_that_may_not_be_opened_names_its_group():
    port = serial_port("/dev/null")
    assert port_finding("drive", "/dev/null", port).level == "ok"
    assert "usermod -aG dialout" in port_finding("drive", "/dev/null", port | {"usable": False}).text
