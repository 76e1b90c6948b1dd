import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from testbed.errors import InputError
from testbed.geometry import OPTICAL, Pose
from testbed.lab.calibration_files import camera_pose, read_camera_pose, read_intrinsics, read_noise
from testbed.schema.inventory import Camera, Device, Placement

HERE = Path(__file__).parent
READERS = {
    "intrinsics_v1.yaml": read_intrinsics,
    "camera_pose_v1.yaml": read_camera_pose,
    "noise_v1.yaml": read_noise,
    "noise_v2.yaml": read_noise,
    "intrinsics_v2.yaml": read_intrinsics,
    "camera_pose_v2.yaml": read_camera_pose,
}
CAMERA = Camera(calibration="camera_pose_v1.yaml")


def test_a_version_2_noise_file_opens():
    assert read_noise(HERE / "noise_v2.yaml").lasting["speed"].correlation_time == 8


def test_version_1_files_open():
    assert read_intrinsics(HERE / "intrinsics_v1.yaml").fx == 533.1006
    assert read_camera_pose(HERE / "camera_pose_v1.yaml").latency == 0.07
    assert read_noise(HERE / "noise_v1.yaml").camera("rsu1").bias == (0.001, -0.002)
    assert read_camera_pose(HERE / "camera_pose_v1.yaml").surfaces == {}


def test_version_2_files_open():
    assert read_intrinsics(HERE / "intrinsics_v2.yaml").fx == 533.1006
    surface = read_camera_pose(HERE / "camera_pose_v2.yaml").surfaces["target"]
    rays = [(0, 0.1), (0, 0.4), (-math.pi, 0.9), (-math.pi / 4, 0.3)]
    assert [surface.offset(*ray) for ray in rays] == pytest.approx([0.11, 0.10, 0.02, 0.085])


@pytest.mark.parametrize(
    "name, fx, cy, k1",
    [
        ("camera_files/opencv_left_intrinsics.yml", 535.9157, 235.5708, -0.26637),
        ("camera_files/ros_image_common_test_calibration.yaml", 1168.68, 252.247, -1.04482),
        ("camera_files/ros_usb_cam_camera_info.yaml", 438.7834, 243.7384, -0.361976),
        ("charuco/tutorial_camera_charuco.yml", 452.5107, 277.7516, 0.12137),
    ],
)
def test_the_files_of_ros_and_opencv_open(data, name, fx, cy, k1):
    camera = read_intrinsics(data / name)
    assert (camera.width, camera.height) == (640, 480)
    assert (camera.fx, camera.cy, camera.distortion[0]) == pytest.approx((fx, cy, k1), abs=1e-4)


def test_a_calibration_takes_the_place_of_the_inventorys_pose():
    guess = Placement(position=(1.0, 2.0, 3.0))
    assert camera_pose(Device(role="rsu", camera=Camera(pose=guess)), HERE) == (guess.optical(), 0)
    measured = camera_pose(Device(role="rsu", camera=replace(CAMERA, pose=guess)), HERE)
    assert measured == (Pose((1.7, 1.9, 1.0), OPTICAL.quaternion), 0.03)


def test_a_calibration_of_another_frame_or_resolution_is_refused():
    with pytest.raises(InputError, match="needs the car frame"):
        camera_pose(Device(role="vehicle", rigid_body=1, camera=CAMERA), HERE)
    with pytest.raises(InputError, match=r"another resolution.*848 x 480.*640 x 480"):
        camera_pose(Device(role="rsu", camera=replace(CAMERA, width=640)), HERE)


@pytest.mark.parametrize(
    "name, old, new, cause",
    [
        *((name, "version: ", "version: 9", "version") for name in READERS),
        ("intrinsics_v1.yaml", "plumb_bob", "equidistant", "distortion_model"),
        ("intrinsics_v1.yaml", "[533.1006, 0.0, 342", "[0.0, 0.0, 342", "above 0"),
        ("camera_pose_v1.yaml", "[-0.5, 0.5,", "[-5, 0.5,", "length 1"),
        ("camera_pose_v2.yaml", "[0.3, 0.5]", "[0.5, 0.3]", "rising"),
        ("camera_pose_v2.yaml", "0.11, ", "", "one length"),
        ("camera_pose_v2.yaml", "0.11, ", "110, ", "metres"),
        ("noise_v1.yaml", "variance: 0.0012", "variance: -1", "variance"),
    ],
)
def test_an_unusable_value_is_named(tmp_path, name, old, new, cause):
    (tmp_path / name).write_text((HERE / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        READERS[name](tmp_path / name)


@given(
    st.sampled_from(list(READERS)), st.integers(0, 600), st.sampled_from(["", ".nan", "-", "[]", "x", "\n"])
)
def test_a_damaged_file_opens_or_is_refused_by_name(tmp_path_factory, name, at, junk):
    text, path = (HERE / name).read_text(), tmp_path_factory.getbasetemp() / name
    path.write_text(text[:at] + junk + text[at + 4 :])
    try:
        READERS[name](path)
    except InputError as error:
        assert name in str(error)
