"""What an inventory's `driver: ros2` comes to. None of this needs ROS."""

import ast
import sys

import pytest

from testbed.errors import InputError
from testbed.lab.opening import open_lab
from testbed.schema.ros import domain_of, parts_of, topics_of
from tests.labs import assert_main_job, fast_summary
from tests.support import ROOT, command
from tests.test_manual import blocks

MANUAL = blocks("ros2.md", "yaml")[0]


@pytest.fixture
def lab_of(tmp_path):
    def write(*changes, backend=None):
        text = MANUAL
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "inventory.yaml").write_text(text)
        return open_lab(tmp_path / "inventory.yaml", backend)

    return write


def names(owner):
    return [topic.name for part in parts_of(owner) for topic in topics_of(owner, part)]


def test_the_profiles(lab_of):
    inventory = lab_of().inventory
    assert names(inventory.optitrack) == ["/vrpn_mocap/car1/pose"] and inventory.optitrack.up_axis == "z"
    assert names(inventory.devices["target"]) == ["/drive", "/odom", "/sensors/imu/raw"]
    kaist = ("f1tenth", "kaist", "car1", "CAV_02", "imu: {driver: ros2}")
    inventory = lab_of(*kaist, "").inventory
    target = inventory.devices["target"]
    assert names(inventory.optitrack) == ["/CAV_02"] and names(target) == ["/CAV_02_accel", "/CAV_02"]
    assert domain_of(target.ros) == 100 and target.rear_axle.position == (-0.085, 0, 0)
    inventory = lab_of(*kaist, "ros: {domain: 2}").inventory
    target = inventory.devices["target"]
    assert names(target) == ["/Accel", "/Ego_pose"] and target.ros.setup == inventory.ros.setup


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            ("drive: {driver: ros2", "drive: {driver: ros2, options: {odom: /a}"),
            "no option `odom`; it has topic",
        ),
        (("drive: {driver: ros2", "drive: {driver: ros2, options: {type: Int32}"), "Int32"),
        (("drive: {driver: ros2", "drive: {driver: ros2, options: {odometry: null}"), "its `pose` topic"),
        (("drive: {driver: ros2", "drive: {driver: ros2, port: /dev/ttyUSB0"), "no port"),
        (("profile: f1tenth, ", ""), "give `topic`, or a `ros.profile`"),
        (("car1", "car-1"), "ROS allows no topic '/vrpn_mocap/car-1/pose'"),
        (("role: target", "role: target\n    kinematics: differential"), "`type: Twist`"),
        (
            (
                "  camera1:",
                "  two: {role: vehicle, host: b, rigid_body: b, drive: {driver: ros2}}\n  camera1:",
            ),
            "target obeys /drive too",
        ),
    ],
)
def test_a_mistake_is_named_with_its_place(lab_of, changes, said):
    with pytest.raises(InputError, match=r"inventory\.yaml") as caught:
        lab_of(*changes)
    assert said in str(caught.value)


def test_the_manuals_lab_runs_on_the_virtual_backend(lab_of, tmp_path):
    assert_main_job(fast_summary(tmp_path / "run", "degrade_gps", lab=lab_of(backend="virtual")))
    done = command("devices.probe", "camera1", "--backend", "virtual", "--frames", "2", cwd=tmp_path)
    assert "± 0.039 of target" in done.stdout, done.stderr
    assert "rclpy" not in sys.modules


def test_without_ros_the_probe_says_what_to_give(lab_of, tmp_path):
    lab_of("setup: /opt/ros/jazzy/setup.bash", "python: /no/such/python")
    done = command("devices.probe", "target", cwd=tmp_path)
    assert done.returncode == 1 and "/no/such/python" in done.stderr and "Give `ros.setup`" in done.stderr


def test_the_bridge_imports_nothing_of_ours_and_parses_on_python_3_8():
    tree = ast.parse((ROOT / "devices/ros2/bridge.py").read_text(), feature_version=(3, 8))
    modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    modules += [one.name for node in ast.walk(tree) if isinstance(node, ast.Import) for one in node.names]
    assert {module.partition(".")[0] for module in modules} - sys.stdlib_module_names == {"rclpy"}
