"""The camera's process, with the real SDK playing a D435's recording to a stand-in for ultralytics."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.readings import Sightings
from devices.vision import camera_process
from devices.vision.camera_link import WARMING_UP, Report, pack, unpack
from devices.vision.camera_process import CameraProcess
from devices.vision.images import decode
from testbed.schema.inventory import Camera, Detector, Device
from tests.devices.vision.support import POLE
from tests.support import wait_for

# It holds the interpreter, as native code can, for as long as a file called `hold` exists.
ULTRALYTICS = """
import ctypes, os, pathlib, types, numpy
HERE = pathlib.Path(__file__).parent

class YOLO:
    def __init__(self, weights, task):
        with (HERE / "loads").open("a") as loads:
            print(os.getpid(), file=loads)
        if pathlib.Path(weights).read_text() == "damaged":
            raise ValueError("no such layer")

    def predict(self, image, **_):
        if (HERE / "hold").exists():
            ctypes.PyDLL(None).system(f"while [ -e {HERE}/hold ]; do sleep 0.05; done".encode())
        boxes = numpy.array([[312.0, 232, 328, 248, 0.9, 0]])
        return [types.SimpleNamespace(boxes=types.SimpleNamespace(data=boxes))]
"""


@pytest.fixture
def folder(tmp_path, data, monkeypatch):
    (tmp_path / "ultralytics.py").write_text(ULTRALYTICS)
    (tmp_path / "cars.pt").write_text("weights")
    (tmp_path / "d435.bag").symlink_to(data / "realsense" / "single_depth_color_640x480.bag")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(camera_process, "RESTART", (0.1, 60))
    yield tmp_path
    (tmp_path / "hold").unlink(missing_ok=True)


def rsu(weights="cars.pt", recording="d435.bag"):
    return Device(
        role="rsu", camera=Camera(pose=POLE, recording=recording), detector=Detector(weights=weights)
    )


def loads(folder):
    """The process of each time that the model was loaded."""
    return list(map(int, (folder / "loads").read_text().split())) if (folder / "loads").exists() else []


def alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def until(camera, condition):
    return wait_for(lambda: (camera.poll(0), condition())[1], f"the camera, which says: {camera.problem}")


@pytest.mark.slow
def test_it_warms_up_then_gives_sightings_and_images_and_ends_when_closed(folder):
    (folder / "hold").touch()
    with contextlib.closing(CameraProcess(rsu(), folder)) as camera:
        until(camera, lambda: loads(folder))
        assert (camera.poll(0), camera.snapshot(), camera.problem) == ([], None, WARMING_UP)
        (folder / "hold").unlink()
        sightings = wait_for(lambda: camera.poll(0), "a frame")[0]
        assert sightings.detections[0].point[2] == pytest.approx(1.563, abs=0.02)
        assert 0 <= time.monotonic() - sightings.captured < 5
        assert decode(until(camera, camera.snapshot)).shape == (480, 640, 3)
    assert not any(map(alive, loads(folder)))


@pytest.mark.slow
def test_one_that_dies_or_hangs_is_replaced_and_frames_count_on(folder, monkeypatch):
    with contextlib.closing(CameraProcess(rsu(), folder)) as camera:
        first = wait_for(lambda: camera.poll(0), "a frame")[-1]
        os.kill(loads(folder)[0], signal.SIGSEGV)
        until(camera, lambda: "ended with signal 11" in (camera.problem or ""))
        assert wait_for(lambda: camera.poll(0), "a frame from the next")[0].frame > first.frame
        monkeypatch.setattr(camera_process, "STALLED", 0.3)
        monkeypatch.setattr(camera_process, "HUNG", 1.0)
        (folder / "hold").touch()
        until(camera, lambda: "hangs" in (camera.problem or ""))
        until(camera, lambda: len(loads(folder)) == 3)
    assert not any(map(alive, loads(folder)))


@pytest.mark.slow
def test_a_camera_that_does_not_start_is_tried_again_and_the_model_loads_once(folder):
    with contextlib.closing(CameraProcess(rsu(recording="later.bag"), folder)) as camera:
        until(camera, lambda: "later.bag does not exist" in camera.problem)
        (folder / "d435.bag").rename(folder / "later.bag")
        wait_for(lambda: camera.poll(0), "a frame")
    assert len(loads(folder)) == 1


@pytest.mark.slow
def test_without_weights_images_still_come_and_damaged_ones_are_named(folder):
    with contextlib.closing(CameraProcess(rsu("none.pt"), folder)) as camera:
        until(camera, camera.snapshot)
        assert "none.pt do not exist" in camera.problem
    (folder / "cars.pt").write_text("damaged")
    with contextlib.closing(CameraProcess(rsu(), folder)) as camera:
        until(camera, lambda: "does not run as a YOLO detector (no such layer)" in camera.problem)


@pytest.mark.slow
def test_it_ends_with_a_killed_agent_even_while_the_interpreter_is_held(folder):
    script = (
        "import msgspec, pathlib, sys, time\n"
        "from devices.vision.camera_process import CameraProcess, Device\n"
        "camera = CameraProcess(msgspec.json.decode(sys.argv[1], type=Device), pathlib.Path(sys.argv[2]))\n"
        "assert not {'cv2', 'pyrealsense2'} & set(sys.modules)\n"
        "time.sleep(60)"
    )
    (folder / "hold").touch()
    with subprocess.Popen([sys.executable, "-c", script, msgspec.json.encode(rsu()), folder]) as agent:
        try:
            (pid,) = wait_for(lambda: loads(folder), "the model to be loading")
        finally:
            agent.kill()
    wait_for(lambda: not alive(pid), "the camera's process to end", 5)


@given(st.lists(st.text(max_size=20), max_size=5), st.integers(1, 40))
def test_reports_survive_being_cut_anywhere(problems, piece):
    reports = [Report(problem, [Sightings(1.5, 2, [], 3, True)]) for problem in problems]
    stream, received, taken = b"".join(map(pack, reports)), bytearray(), []
    for start in range(0, len(stream), piece):
        received += stream[start : start + piece]
        taken += unpack(received)
    assert (taken, received) == (reports, b"")
