"""Each kind of topic, and each cause of silence, through the probe and real rclpy."""

import json
import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.ros.labs import SETUP, StandIn
from tests.support import ROOT, wait_for

pytestmark = pytest.mark.ros

TWIST = {"topic": "/cmd_vel", "type": "Twist", "odometry": "/target/odom"}
OPEN_DRIVE = """
import os, pathlib, signal, sys, time
from devices.drivers.opening import open_drive
from testbed.lab.opening import open_lab
from tests.ros.labs import child_of
from tests.support import wait_for
drive = open_drive(open_lab(sys.argv[1]).inventory.devices["target"])
"""
COMMAND = """
heard = 0
while heard < 30:
    time.sleep(0.01)
    heard += len(drive.poll(time.monotonic()))
drive.command(0.5, 0.3)
for _ in range(10):
    time.sleep(0.01)
    drive.poll(time.monotonic())
time.sleep(1)
"""
LATE = """
wait_for(lambda: not drive.poll(time.monotonic()) and "sends nothing" in (drive.problem or ""), "silence")
pathlib.Path({flag!r}).touch()
while not drive.poll(time.monotonic()):
    time.sleep(0.001)
print(drive.problem)
drive.close()
"""
FREEZE = """
wait_for(lambda: drive.poll(time.monotonic()), "a reading")
os.kill(frozen := child_of(os.getpid(), "bridge.py"), signal.SIGSTOP)
wait_for(lambda: not drive.poll(time.monotonic()) and "froze" in (drive.problem or ""), "it to be given up")
wait_for(lambda: drive.poll(time.monotonic()), "a reading from the next")
print(child_of(os.getpid(), "bridge.py") != frozen, drive.unstopped)
drive.close()
"""
SHARES_MEMORY = """
wait_for(lambda: drive.poll(time.monotonic()), "a reading")
print("/dev/shm/fast" in pathlib.Path(f"/proc/{child_of(os.getpid(), 'bridge.py')}/maps").read_text())
drive.close()
"""


@pytest.fixture(scope="module")
def other(island, tmp_path_factory):
    with StandIn(island, "other", 7, tmp_path_factory.mktemp("other")) as node:
        yield node


@pytest.fixture
def python(island, other, tmp_path):
    """Runs Python beside the stand-in, on an inventory with these options."""

    def run(*arguments, poses="/tf", drive=TWIST, status=0, ros=None, devices=None, **target):
        car = {"role": "target", "host": "127.0.0.1", "rigid_body": "target"}
        inventory = {
            "backend": "hardware",
            "ros": {"setup": str(SETUP), "domain": 7} | (ros or {}),
            "optitrack": {"driver": "ros2", "options": {"topic": poses}},
            "devices": {"target": car | {"drive": {"driver": "ros2", "options": drive}} | target}
            | (devices or {}),
        }
        (tmp_path / "inventory.yaml").write_text(json.dumps(inventory))
        command = island.command(sys.executable, *arguments, tmp_path / "inventory.yaml")
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done.stderr if status else done.stdout

    return run


@pytest.fixture
def probe(python):
    return lambda *words, **options: python("-m", "devices.probe", *words, "--inventory", **options)


def last_bodies(printed):
    return {body["name"]: body for body in json.loads(printed.splitlines()[-1])["bodies"]}


def test_a_body_is_found_through_moving_and_static_transforms(probe):
    bodies = last_bodies(probe("optitrack", "--frames", "5", "--json", ros={"frame": "map"}))
    assert bodies["target"]["position"] == pytest.approx([2.0, 1.6, 0.0])
    assert "/tf at " in probe("optitrack", "--frames", "5")
    assert "/tf has chassis, odom, target, but no frame car" in probe("optitrack", rigid_body="car", status=1)


def test_bodies_at_different_rates_and_clocks_share_frames_and_a_silent_one_is_lost(probe, other):
    second = {"second": {"role": "vehicle", "host": "127.0.0.1", "rigid_body": "second"}}
    lines = probe("optitrack", "--frames", "50", "--json", poses="/{body}/odom", devices=second).splitlines()
    whole = [last_bodies(line) for line in lines if all(one["tracked"] for one in last_bodies(line).values())]
    assert len(whole) >= 35 and whole[-1]["second"]["position"] == pytest.approx([0.5, -1.0, 0.0])
    with other.silenced("/second/odom"):
        shown = probe("optitrack", "--frames", "5", poses="/{body}/odom", devices=second)
    assert "x +0.500  y +1.000  z +0.000  yaw +0.300" in shown and "behind this machine's clock" in shown
    assert "second has no pose: /second/odom is silent, though its name, type and QoS are right" in shown
    assert "Motive" not in shown


def test_a_twist_is_published_and_the_bridge_alone_stops_the_car_when_its_agent_falls_silent(python, other):
    python("-c", OPEN_DRIVE + COMMAND)
    commands = other.heard("command")
    (moved,) = [index for index, (_, speed, _) in enumerate(commands) if speed]
    (began, *twist), (stopped, *stop) = commands[moved : moved + 2]
    assert twist == pytest.approx([0.5, 0.5 * math.tan(0.3) / 0.17]) and stop == [0, 0]
    assert stopped - began < 0.8  # long before that process ends


def test_a_topic_that_begins_late_is_not_called_silent_once_it_is_heard(python, other, tmp_path):
    flag = tmp_path / "found silent"
    with ThreadPoolExecutor(1) as pool, other.silenced("/target/odom"):
        said = pool.submit(python, "-c", OPEN_DRIVE + LATE.format(flag=str(flag)))
        wait_for(flag.exists, "the topic to be found silent", 30)
    assert "silent" not in said.result()


def test_a_bridge_that_stays_frozen_is_replaced(python):
    assert python("-c", OPEN_DRIVE + FREEZE) == "True False\n"


def test_a_bridge_shares_no_memory_that_a_publisher_could_wait_on_unless_the_lab_asks(python, tmp_path):
    assert python("-c", OPEN_DRIVE + SHARES_MEMORY) == "False\n"
    (own := tmp_path / "own.bash").write_text("export FASTDDS_BUILTIN_TRANSPORTS=DEFAULT\n")
    assert python("-c", OPEN_DRIVE + SHARES_MEMORY, ros={"setup": [str(SETUP), str(own)]}) == "True\n"


def test_a_range_is_read(probe):
    sensor = {"kind": "ros2", "position": [0, 2, 0.5], "options": {"topic": "/uwb/range"}}
    rsu = {"uwb": {"role": "rsu", "host": "127.0.0.1", "sensor": sensor}}
    readings = [
        json.loads(line) for line in probe("uwb", "--frames", "20", "--json", devices=rsu).splitlines()
    ]
    assert [one["y"][0] for one in readings] == pytest.approx([math.hypot(2.692, 2, 0.5)] * 20, abs=0.15)
    assert readings[0]["V"] == [[0.0015]] and readings[0]["anchor"] == [0, 2, 0.5]


def test_a_wrong_name_type_and_qos_are_each_named(probe):
    drive = {"topic": "/latched_cmd", "type": "Twist", "odometry": "/target/odometry"}
    imu = {"driver": "ros2", "options": {"topic": "/camera/target"}}
    said = probe("target", "--seconds", "2", drive=drive, imu=imu, status=1)
    assert "/latched_cmd reaches no car, for its QoS: other demands transient local durability" in said
    assert (
        "/target/odometry is silent, for its name: no node in domain 7 publishes it; there is /target/odom"
        in said
    )
    assert "/camera/target is silent, for its type: other has it as geometry_msgs/msg/PoseWithCov" in said


def test_a_wrong_domain_and_a_missing_set_up_file_are_named(probe):
    assert "no node in domain 8 publishes it, or anything like it" in probe(
        "optitrack", ros={"domain": 8}, status=1
    )
    said = probe("target", ros={"setup": [str(SETUP), "/opt/nowhere/setup.bash"]}, status=1)
    assert "there is no /opt/nowhere/setup.bash" in said and "`ros.setup`" in said
