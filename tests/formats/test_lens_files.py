"""Other tools' camera files, and the inverse of the lenses in them. OpenCV writes its own here."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.lab.calibration_files import Intrinsics, camera_doubts, read_intrinsics
from testbed.schema.inventory import Camera, Device, Placement

LENS = Intrinsics(848, 480, 600.0, 601.0, 424.5, 239.0, (-0.1, 0.04, 0.001, -0.002))
K, D = np.array([[600, 0, 424.5], [0, 601, 239], [0, 0, 1]]), np.array(LENS.distortion)[:, None]
CAMERA = """\
  cam_overlaps: []
  camera_model: pinhole
  distortion_coeffs: [-0.1, 0.04, 0.001, -0.002]
  distortion_model: radtan
  intrinsics: [600.0, 601.0, 424.5, 239.0]
  resolution: [848, 480]
  rostopic: /camera/color/image_raw
"""
INFRARED = CAMERA.replace("color", "infra1").replace("600.0", "420.0")


def stored(path, **values):
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    file.write("calibration_time", "Mon 21 Dec 2026 <noon>")
    for key, value in values.items():
        file.write(key, value)
    file.release()
    return path


def tutorial(path, fisheye=0, matrix=K, terms=D):
    size = {"image_width": 848, "image_height": 480}
    return stored(path, **size, fisheye_model=fisheye, camera_matrix=matrix, distortion_coefficients=terms)


@pytest.mark.parametrize("suffix", ["xml", "yml", "json"])
def test_each_of_opencvs_formats_opens_and_a_fisheye_is_named(tmp_path, suffix):
    assert read_intrinsics(tutorial(tmp_path / f"lens.{suffix}")) == LENS
    with pytest.raises(InputError, match=r"describes a fisheye lens \(`fisheye_model: 1`\)"):
        read_intrinsics(tutorial(tmp_path / f"lens.{suffix}", fisheye=1))
    with pytest.raises(InputError, match="transposed"):
        read_intrinsics(tutorial(tmp_path / f"lens.{suffix}", matrix=K.T.copy()))


def test_the_xml_of_the_interactive_tool_and_of_opencv_2_opens(tmp_path):
    path = stored(tmp_path / "a.xml", cameraMatrix=K, dist_coeffs=D)
    size = "<cameraResolution>\n  848 480</cameraResolution>\n<cameraMatrix "
    path.write_text(path.read_text().replace("<cameraMatrix ", size))
    assert read_intrinsics(path) == LENS
    old = {"image_Width": 848, "image_Height": 480, "Camera_Matrix": K, "Distortion_Coefficients": D}
    assert read_intrinsics(stored(tmp_path / "b.xml", **old)) == LENS


@pytest.mark.parametrize(
    "text",
    [
        f"cam0:\n{CAMERA}",
        f"cam0:\n{CAMERA.replace('/camera/color', '/infrastructure/cam0')}",
        f"cam0:\n{CAMERA.replace('/camera', '/depth')}",
        f"%YAML:1.0 # for OpenCV\n\ncam0:\n{INFRARED}cam1:\n{CAMERA}",
    ],
)
def test_a_camchain_gives_its_colour_camera(tmp_path, text):
    (tmp_path / "camchain.yaml").write_text(text)
    assert read_intrinsics(tmp_path / "camchain.yaml") == LENS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"cam0:\n{INFRARED}cam1:\n{INFRARED}", r"several cameras: cam0 \(/camera/infra1"),
        (f"cam0:\n{INFRARED}", r"is for /camera/infra1/image_raw, not a colour camera"),
        (f"cam0:\n{CAMERA.replace('_coeffs', '_coefficients')}", "radtan needs its `distortion_coeffs`"),
        (f"cam0:\n{CAMERA.replace('radtan', 'equidistant')}", "fisheye lens .`distortion_model: equidistant"),
        (f"cam0:\n{CAMERA.replace('pinhole', 'omni')}", "fisheye lens .`camera_model: omni"),
        (f"cam0:\n{CAMERA.replace('600.0, ', '')}", ":6: cam0.intrinsics"),
        ("target_type: 'aprilgrid'\ntagCols: 6", r"Kalibr target \(aprilgrid\)"),
        ("<launch></launch>", ":1: <launch> does not belong here"),
        ("<opencv_storage>\n<a>1</b>", ":2: this is not well-formed XML"),
        ("<!DOCTYPE a []><opencv_storage/>", "document type"),
        ("<opencv_storage>\n<image_width>wide</image_width></opencv_storage>", ":2: image_width"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(tmp_path, text, cause):
    (tmp_path / "lens").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_intrinsics(tmp_path / "lens")


@given(st.booleans(), st.integers(0, 600), st.sampled_from(["", ".Nan", "<", "<_/>", "[]", "x", "\n"]))
def test_a_damaged_file_opens_or_is_refused_by_name(tmp_path_factory, xml, at, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.xml"
    text = tutorial(path).read_text() if xml else f"cam0:\n{INFRARED}cam1:\n{CAMERA}"
    path.write_text(text[:at] + junk + text[at + 4 :])
    try:
        assert read_intrinsics(path).fx > 0
    except InputError as error:
        assert "damaged.xml" in str(error)


def test_a_stored_lens_that_folds_still_opens_and_is_warned_of(tmp_path):
    tutorial(tmp_path / "lens.xml", terms=np.array([[0.011, 0.74, 0, 0, -2.5]]))
    devices = {"rsu": Device(role="rsu", camera=Camera(pose=Placement(), intrinsics="lens.xml"))}
    (doubt,) = camera_doubts("rsu", devices, [], tmp_path)
    assert "lens.xml, folds over before pixel (0, 0)" in doubt


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (K * [[1], [0.5], [1]] + [[0, 0, 0], [0, 0, 120], [0, 0, 0]], "has fx 600 and fy 300.5"),
        (K * [[2.26], [2.26], [1]], "far from the middle of 848 x 480"),
        (K / [[848], [480], [1]], "not in pixels"),
    ],
)
def test_a_stored_lens_that_no_camera_has_still_opens_and_is_warned_of(tmp_path, matrix, words):
    tutorial(tmp_path / "lens.xml", matrix=matrix, terms=0 * D)
    devices = {"rsu": Device(role="rsu", camera=Camera(pose=Placement(), intrinsics="lens.xml"))}
    (doubt,) = camera_doubts("rsu", devices, [], tmp_path)
    assert words in doubt


@pytest.mark.parametrize(
    ("key", "value", "refused"),
    [
        ("xi", 1.2, True),
        ("xi", np.array([[1.2]]), True),
        ("is_fisheye", 1, True),
        ("model", "OPENCV_FISHEYE", True),
        ("camera_type", "KannalaBrandt8", True),
        ("model_type", "pinhole-equi", True),
        ("is_fisheye", 0, False),
        ("camera_type", "PinHole", False),
        ("pattern_type", "circles_grids", False),
    ],
)
def test_a_fisheye_is_known_by_any_tools_word_for_it(tmp_path, key, value, refused):
    lens = {"image_width": 848, "image_height": 480, "camera_matrix": K, "distortion_coefficients": D}
    path = stored(tmp_path / "lens.xml", **lens, **{key: value})
    if refused:
        with pytest.raises(InputError, match=f"fisheye lens .`{key}: "):
            read_intrinsics(path)
    else:
        assert read_intrinsics(path) == LENS


def test_a_skew_is_left_out_only_if_it_is_slight(tmp_path):
    assert read_intrinsics(tutorial(tmp_path / "lens.xml", matrix=K + np.diag([0.4, 0], 1))) == LENS
    with pytest.raises(InputError, match="a skew of 30"):
        read_intrinsics(tutorial(tmp_path / "lens.xml", matrix=K + np.diag([30, 0], 1)))


@given(st.integers(0, 10**6), st.sampled_from([4, 5, 8, 12, 14]), st.floats(-0.6, 0.6), st.floats(-0.4, 0.4))
def test_a_ray_undoes_opencvs_projection(seed, count, x, y):
    terms = np.random.default_rng(seed).uniform(-1, 1, 14) * [0.2, 0.05, *[0.01] * 12]
    pixel = cv2.projectPoints(np.array([[x, y, 1]]), np.zeros(3), np.zeros(3), K, terms[:count])[0].ravel()
    lens = Intrinsics(848, 480, 600, 601, 424.5, 239, tuple(terms[:count].tolist()))
    assert lens.ray(*pixel.tolist()) == pytest.approx((x, y), abs=1e-6)
