"""The adapter and its thread, through the real SDK: a D435's recording, and software devices."""

import contextlib
import itertools
import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyrealsense2 as rs
import pytest

from devices.virtual.camera import d435_lens
from devices.virtual.realsense import SoftwareD435
from devices.vision import live, open_camera
from devices.vision.images import decode
from devices.vision.measure import detect
from devices.vision.realsense import Frame, RealSense, choose_device
from testbed.errors import InputError, LabError
from testbed.schema.inventory import Camera, Detector, Device
from tests.devices.vision.support import POLE, write_onnx
from tests.support import ROOT, wait_for

SMALL = Camera(width=320, height=180)
DEPTH = np.full((180, 320), 1500, np.uint16)
LENS_FILE = """\
image_width: 640
image_height: 480
camera_matrix: {data: [600, 0, 321, 0, 601, 241, 0, 0, 1]}
distortion_coefficients: {data: [0.1, 0, 0, 0, 0]}
"""


def grey(level):
    return np.full((180, 320, 3), level, np.uint8)


def software(serial=None):
    return SoftwareD435(Camera(width=320, height=180, serial=serial), d435_lens(SMALL), 0)


def rsu(detector=None, **camera):
    return Device(role="rsu", camera=Camera(pose=POLE, **camera), detector=detector)


@pytest.fixture
def bag(data):
    return str(data / "realsense" / "single_depth_color_640x480.bag")


@pytest.fixture
def streaming():
    d435 = software()
    source = RealSense(SMALL, Path(), lambda: [d435.device])
    source.start()
    yield d435, source
    source.stop()


def test_the_real_recording_gives_its_known_centre_depth(bag):
    source = RealSense(Camera(recording=bag), Path())
    source.start()
    frame = source.read(10)
    depths = frame.depth()
    source.stop()
    assert (frame.lens.fx, frame.lens.fy) == pytest.approx((613.204, 613.419), abs=1e-3)
    assert depths[240, 320] == pytest.approx(1.563, abs=5e-4)


def test_a_recording_runs_through_a_detector_in_the_background(bag, tmp_path):
    write_onnx(tmp_path / "cars.onnx", [[160], [120], [8], [8], [0.9]], size=(240, 320))
    (tmp_path / "lens.yaml").write_text(LENS_FILE)
    device = rsu(Detector(driver="onnx", weights="cars.onnx"), recording=bag, intrinsics="lens.yaml")
    before = time.monotonic()
    with contextlib.closing(open_camera(device, tmp_path)) as camera:
        sightings = wait_for(lambda: camera.poll(time.monotonic()), "a frame")[0]
        snapshot = camera.snapshot()
        assert camera.problem is None
    assert before <= sightings.captured <= time.monotonic()
    assert sightings.detections[0].point == pytest.approx((0, 0, 1.563), abs=0.02)
    assert (snapshot.intrinsics.fx, decode(snapshot).shape) == (600, (480, 640, 3))


def test_frames_come_without_weights_when_nothing_is_to_be_detected(bag, tmp_path):
    with contextlib.closing(open_camera(rsu(recording=bag), tmp_path, detect=False)) as camera:
        assert wait_for(lambda: camera.poll(0), "a frame")[0].detections == []
        assert camera.snapshot().intrinsics.width == 640


def test_intrinsics_for_another_resolution_are_refused(bag, tmp_path):
    (tmp_path / "lens.yaml").write_text(LENS_FILE.replace("640", "848"))
    with pytest.raises(InputError, match="another resolution"):
        open_camera(rsu(recording=bag, intrinsics="lens.yaml"), tmp_path, detect=False)


@pytest.mark.parametrize(
    ("name", "cause"), [("none.bag", "does not exist"), ("text.bag", "cannot be played")]
)
def test_a_bad_recording_is_named(tmp_path, name, cause):
    (tmp_path / "text.bag").write_text("no frames here")
    with pytest.raises(InputError, match=f"{name} {cause}"):
        open_camera(rsu(recording=name), tmp_path, detect=False)


def test_a_slow_reader_gets_the_newest_frame(streaming):
    d435, source = streaming
    for number in range(1, 6):
        d435.send(grey(number), DEPTH, number / 30)
        time.sleep(0.05)
    assert source.read(10).colour[0, 0, 0] == 5
    assert source.read(0.05) is None


def test_old_colour_is_not_paired_with_new_depth(streaming):
    d435, source = streaming
    d435.send(grey(1), DEPTH, 0)
    assert source.read(10) is not None
    for number in range(1, 20):
        d435.send(None, DEPTH, number / 30)
    assert source.read(0.2) is None


def test_a_global_stamp_is_moved_to_mid_exposure_on_the_monotonic_clock(streaming):
    d435, source = streaming
    d435.colour_sensor.set_metadata(rs.frame_metadata_value.frame_timestamp, 5_020_000)
    d435.colour_sensor.set_metadata(rs.frame_metadata_value.sensor_timestamp, 5_000_000)
    now, wall = time.monotonic(), time.time()
    d435.send(grey(1), DEPTH, wall - 0.05, "global_time")
    assert source.read(10).captured == pytest.approx(now - 0.07, abs=0.008)


def test_late_frames_keep_their_time_and_are_reported():
    d435 = software()
    with contextlib.closing(live.LiveCamera(RealSense(SMALL, Path(), lambda: [d435.device]), None)) as camera:
        for _ in range(3):
            now, wall = time.monotonic(), time.time()
            d435.send(grey(1), DEPTH, wall - 0.7, "global_time")
            (sightings,) = wait_for(lambda: camera.poll(0), "a frame")
            assert sightings.late and sightings.captured == pytest.approx(now - 0.7, abs=0.05)
        assert "over 0.5 s after their exposure" in camera.problem


def test_aligning_one_box_agrees_with_the_sdk_on_the_real_recording(bag):
    source = RealSense(Camera(recording=bag), Path())
    source.start()
    frame = source.read(10)
    aligned = frame.depth()
    source.stop()
    whole, apart = Frame(0, frame.colour, frame.lens, lambda: aligned), []
    for u, v in itertools.product(range(20, 560, 40), range(20, 420, 40)):
        boxes = [((u, v, u + 70, v + 40), 1.0)]
        ours, theirs = (detect(each, lambda _, boxes=boxes: boxes) for each in (frame, whole))
        apart.append(math.dist(ours[0].point, theirs[0].point) if ours and theirs else len(ours + theirs))
    assert np.median(apart) < 0.006 and np.mean(np.array(apart) < 0.03) > 0.9


def test_a_camera_is_chosen_by_serial_number():
    first, second = software("012345"), software("777")
    both = [first.device, second.device]
    assert choose_device(both, 12345) is choose_device(both, "012345") is first.device
    assert choose_device(both[1:], None) is second.device
    with pytest.raises(LabError, match=r"several .* one of 012345, 777"):
        choose_device(both, None)
    with pytest.raises(LabError, match=r"no RealSense has serial 9: .* one of 012345, 777"):
        choose_device(both, 9)


def test_a_mode_that_the_camera_lacks_is_named():
    d435 = software()
    with pytest.raises(LabError, match="does not stream 848 x 480 at 30 Hz"):
        RealSense(Camera(), Path(), lambda: [d435.device]).start()


def test_a_camera_that_is_unplugged_says_so_and_comes_back(monkeypatch):
    monkeypatch.setattr(live, "FRAME_TIMEOUT", 0.2)
    monkeypatch.setattr(live, "RETRY", 0.02)
    plugged = [software()]

    def frame_gets_through():
        with contextlib.suppress(RuntimeError):
            plugged[0].send(grey(9), DEPTH, time.monotonic())
        return camera.poll(0)

    source = RealSense(SMALL, Path(), lambda: [d435.device for d435 in plugged])
    with contextlib.closing(live.LiveCamera(source, None)) as camera:
        first = wait_for(frame_gets_through, "a frame")[-1]
        plugged.clear()
        wait_for(
            lambda: "no RealSense camera is connected" in (camera.problem or ""), "the loss to be noticed"
        )
        camera.poll(0)
        assert camera.snapshot() is None
        plugged.append(software())
        again = wait_for(frame_gets_through, "the camera to return")[0]
    assert again.frame > first.frame
    assert again.captured > first.captured + 0.2


@pytest.mark.parametrize(
    ("weights", "hidden", "sentence"),
    [
        ("none.onnx", "", "weights none.onnx do not exist: make them with `python -m calibration.detector`"),
        ("cars.pt", "ultralytics", "ultralytics is not installed: run `pip install 'smc-testbed[yolo]'`."),
        (
            "cars.onnx",
            "pyrealsense2",
            "pyrealsense2 is not installed: run `pip install 'smc-testbed[realsense]'`.",
        ),
        ("cars.onnx", "", "no RealSense "),
    ],
)
def test_what_is_missing_is_named_before_anything_heavy_loads(tmp_path, weights, hidden, sentence):
    for name in ("cars.pt", "cars.onnx"):
        (tmp_path / name).touch()
    script = f"""
import pathlib, sys
sys.path.insert(0, {str(ROOT)!r})
import devices.vision, devices.virtual.camera
from testbed.errors import LabError
from testbed.schema.inventory import *
assert not {{"cv2", "pyrealsense2", "scipy"}} & set(sys.modules)
sys.modules[{hidden!r}] = None
detector = Detector(driver="{"ultralytics" if weights.endswith(".pt") else "onnx"}", weights={weights!r})
try:
    camera = Camera(pose=Placement(), serial="absent")
    devices.vision.open_camera(Device(role="rsu", camera=camera, detector=detector), pathlib.Path())
except LabError as error:
    print(error)
assert "torch" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert sentence in result.stdout
    assert result.stdout.count("\n") == 1
