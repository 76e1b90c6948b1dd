"""`python -m devices.probe`, run as a user runs it."""

import json
import subprocess
import sys
import threading
import time
from contextlib import closing

import cv2
import msgspec
import pytest

from devices.readings import Body, MocapFrame
from devices.virtual.boards import drive_twin
from devices.virtual.motive import VirtualMotive
from devices.virtual.serial_server import SerialServer
from devices.vision.images import INK
from testbed.bus.peer import Access
from testbed.geometry import Pose
from testbed.lab.opening import TEMPLATE
from testbed.lab.process_startup import Configuration
from testbed.schema.inventory import Device, Drive, Imu
from tests.support import command

HARDWARE = """
backend: hardware
optitrack: {{host: 127.0.0.1, command_port: {port}, up_axis: y}}
devices:
  target: {{role: target, host: 127.0.0.1, rigid_body: car, drive: {{driver: kmc, port: /dev/ttyNOSUCH}}}}
"""


def probe(*arguments, inventory=TEMPLATE / "inventory.yaml", cwd=None):
    result = command("devices.probe", *arguments, "--inventory", inventory, cwd=cwd)
    assert "Traceback" not in result.stderr
    return result


@pytest.fixture
def serve():
    """Runs a virtual device's work in a thread while the probe reads it."""
    done, threads = threading.Event(), []

    def start(end, work):
        def run():
            with closing(end):
                while not done.wait(0.004):
                    work()

        threads.append(threading.Thread(target=run))
        threads[-1].start()

    yield start
    done.set()
    for thread in threads:
        thread.join()


def test_optitrack_as_json_and_as_text(tmp_path, serve):
    bodies = [Body(4, "wand", True, Pose((1, 2, 0.5))), Body(9, "car", False, Pose())]
    motive, numbers = VirtualMotive("127.0.0.1", {4: "wand", 9: "car"}), iter(range(10**9))

    def stream():
        motive.poll(time.monotonic())
        motive.publish(MocapFrame(time.monotonic() - 0.004, next(numbers), bodies))

    serve(motive, stream)
    (inventory := tmp_path / "lab.yaml").write_text(HARDWARE.format(port=motive.port))
    result = probe("optitrack", "--frames", 5, "--json", inventory=inventory)
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert (result.returncode, len({line["frame"] for line in lines}), len(lines)) == (0, 5, 5)
    assert lines[0]["bodies"] == [
        {"id": 4, "name": "wand", "tracked": True, "position": [1, 2, 0.5]},
        {"id": 9, "name": "car", "tracked": False, "position": [0, 0, 0]},
    ]
    text = probe("optitrack", "--frames", 5, inventory=inventory).stdout
    assert "wand  x +1.000  y +2.000  z +0.500" in text
    assert "target has no pose: Motive has lost rigid body `car`" in text


@pytest.mark.parametrize(
    ("name", "advice"), [("optitrack", "enable NatNet"), ("target", "plug the board in")]
)
def test_no_data_says_what_to_check(tmp_path, name, advice):
    with closing(VirtualMotive("127.0.0.1", {})) as unattended:
        (inventory := tmp_path / "lab.yaml").write_text(HARDWARE.format(port=unattended.port))
        result = probe(name, inventory=inventory)
    assert (result.returncode, result.stdout) == (1, "")
    assert advice in result.stderr


def test_the_virtual_lab_is_read_and_called_virtual():
    result = probe("target", "--frames", 3, "--json")
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert sorted(line["source"] for line in lines) == 3 * ["drive"] + 3 * ["imu"]
    assert "readings are virtual" in result.stderr


def test_a_camera_saves_an_annotated_frame(tmp_path):
    result = probe("rsu1", "--frames", 3, cwd=tmp_path)
    assert "cars at" in result.stdout
    assert (cv2.imread(str(tmp_path / "rsu1.png")) == INK).all(axis=2).any()


def test_on_a_pi_a_dead_imu_does_not_hide_the_working_board(tmp_path, serve):
    end = SerialServer("127.0.0.1")
    drive = Drive(driver="kmc", port=f"socket://127.0.0.1:{end.port}")
    device = Device(
        role="target", rigid_body=1, drive=drive, imu=Imu(driver="witmotion", port="/dev/ttyNOSUCH")
    )
    twin = drive_twin(device)
    serve(end, lambda: end.poll(twin.receive))
    own = Configuration(name="pi", backend="hardware", access=Access("", 1, "", ""), devices={"pi": device})
    (tmp_path / "agent.json").write_bytes(msgspec.json.encode(own))
    without_the_hubs_packages = (
        "import sys; sys.modules.update(dict.fromkeys(['typer', 'ruamel', 'rich', 'scipy', 'cv2']));"
        "from devices.probe.__main__ import main; main()"
    )
    arguments = [sys.executable, "-c", without_the_hubs_packages, "pi", "--inventory", "agent.json"]
    result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, "battery 7.8 V" in result.stdout) == (1, True)
    assert result.stderr.startswith("error: /dev/ttyNOSUCH does not exist")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["taget"], "name one of optitrack, target, rsu1"),
        (["target", "--only", "camera"], "target has no camera"),
        (["optitrack", "--frames", "0"], "0 is not above 0"),
        (["rsu1", "--frames", "1", "--out", "/dev/null/frame.png"], "give another --out"),
    ],
)
def test_bad_input(arguments, message):
    result = probe(*arguments)
    assert (result.returncode, message in result.stderr) == (2, True)
