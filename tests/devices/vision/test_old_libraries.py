"""A camera host keeps its own pyrealsense2, and may have an old OpenCV: the real ones are tried here."""

import json

import numpy as np
import pytest
from packaging.requirements import Requirement

from devices.vision.sdk import OLDEST
from testbed.deploy.needs import OPENCV, REALSENSE
from tests.devices.vision.old_libraries import OLD_OPENCV, OLD_SDK, installed, run_with
from tests.devices.vision.support import write_onnx

pytestmark = pytest.mark.slow

STREAM = """
import json, sys, time
from pathlib import Path
import cv2, numpy as np
from devices.virtual.camera import d435_lens
from devices.virtual.realsense import SoftwareD435
from devices.vision.detectors import open_detector
from devices.vision.images import decode, encode
from devices.vision.measure import detect
from devices.vision.realsense import RealSense
from devices.vision.sdk import load_sdk
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.schema.inventory import Camera, CarSize, Detector, Placement

small, depths = Camera(width=320, height=180), []
d435 = SoftwareD435(small, d435_lens(small), 0)
find_cars = open_detector(Detector(driver="onnx", weights=sys.argv[1]), Path())
try:
    RealSense(Camera(), Path(), lambda: [d435.device]).start()
except LabError as error:
    refusal = str(error)
source = RealSense(small, Path(), lambda: [d435.device])
for _ in range(2):
    source.start()
    for _ in range(6):
        d435.show(Placement(position=(0, 0, 0.05)).optical(), [("car", Pose.planar(1, 0, 0), CarSize())])
        if frame := source.read(1):
            depths += [found.point[2] for found in detect(frame, find_cars)]
    assert decode(encode(0, frame.colour, frame.lens)).shape == (180, 320, 3)
    source.stop()
source = RealSense(Camera(recording=sys.argv[2]), Path())
source.start()
frame = source.read(10)
recorded = detect(frame, lambda _: [((312, 232, 328, 248), 1.0)])[0].point[2]
source.stop()
print(json.dumps([load_sdk().__version__, cv2.__version__, refusal, depths, recorded]))
"""


def assert_streams(folder, data, pins, versions, prelude=""):
    weights = write_onnx(folder / "cars.onnx", [[160], [96], [30], [24], [0.9]])
    bag = data / "realsense" / "single_depth_color_640x480.bag"
    sdk, opencv, refusal, depths, recorded = json.loads(run_with(pins, "-c", prelude + STREAM, weights, bag))
    assert f"{sdk} {opencv}".startswith(versions)
    assert "does not stream 848 x 480" in refusal
    assert len(depths) >= 10 and np.array(depths) == pytest.approx(0.92, abs=0.03)
    assert recorded == pytest.approx(1.563, abs=0.02)


def test_the_oldest_versions_that_are_claimed_are_those_tested():
    for claim, pin in ((REALSENSE, OLD_SDK[0]), (OPENCV, OLD_OPENCV[0])):
        (least,) = (rule.version for rule in Requirement(claim).specifier if rule.operator == ">=")
        assert f"=={least}." in pin
    assert "=={}.{}.".format(*OLDEST) in OLD_SDK[0]


@pytest.mark.parametrize(
    ("pins", "versions"),
    [(OLD_SDK + OLD_OPENCV, "2.54.1 4.8.0"), (("pyrealsense2==2.55.1.6486",), "2.55.1")],
)
def test_a_camera_and_a_recording_stream_through_a_detector(tmp_path, data, pins, versions):
    assert_streams(tmp_path, data, pins, versions)


def test_a_rendered_camera_loses_no_frame():
    script = """
from devices.readings import Scene
from devices.virtual.camera import RenderedCamera
from tests.devices.vision.support import POLE, lab
camera = RenderedCamera("rsu", lab(), POLE.optical(), 0, lambda image: [((400, 220, 448, 260), 0.9)])
for number in range(3):
    camera.expose(Scene(0, number, {}))
print([round(sightings.detections[0].point[2], 1) for sightings in camera.poll(1)])
camera.close()
"""
    assert run_with(OLD_SDK + OLD_OPENCV, "-c", script) == "[2.3, 2.3, 2.3]\n"


def test_a_source_build_with_no_init_file_streams(tmp_path, data):
    (tmp_path / "pyrealsense2").mkdir()
    for library in installed(OLD_SDK + OLD_OPENCV).glob("pyrealsense2/*.so"):
        (tmp_path / "pyrealsense2" / library.name).symlink_to(library)
    prelude = f"""
import sys, importlib.machinery as machinery
class OnlyTheBuild:  # a folder with no __init__.py would lose to this Python's own package
    def find_spec(name, path, target=None):
        return machinery.PathFinder.find_spec(name, [{str(tmp_path)!r}]) if name == "pyrealsense2" else None
sys.meta_path.insert(0, OnlyTheBuild)
"""
    assert_streams(tmp_path, data, (), "2.54.1", prelude)


def test_an_older_sdk_is_refused_by_its_version(tmp_path):
    (tmp_path / "pyrealsense2.py").write_text("__version__ = '2.50.0'")
    script = "from devices.vision.sdk import *\ntry: load_sdk()\nexcept LabError as error: print(error)"
    said = run_with((), "-c", script, first=[tmp_path])
    assert said == "pyrealsense2 2.50.0 is too old: install or build 2.54 or newer.\n"
