"""A real YOLOv8, made by `collect` and `train` and then cached, watches the rendered lab."""

import hashlib
import json
import math
import shutil
from importlib import metadata
from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from calibration.detection.labels import labelled_images
from devices.virtual.camera import d435_lens
from devices.virtual.render import render_colour
from devices.vision.detectors import load_ultralytics, open_detector
from experiments.storage.recorded_run import Run
from smc.messages import MessageC
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.lab.calibration_files import read_camera_pose
from testbed.schema.inventory import Camera, CarSize, Detector, Placement
from tests.calibration.labs import write_inventory
from tests.devices.vision.old_libraries import OLD_OPENCV, run_with
from tests.labs import plan_of
from tests.support import ROOT, command

pytestmark = [pytest.mark.vision, pytest.mark.timeout(3600)]

SHAPE = "chassis"
RECIPE = ("--image-size", "320", "--width", "0.125", "--epochs", "30")


def succeed(*arguments, cwd):
    result = command(*arguments, cwd=cwd, timeout=3600, env={"OMP_NUM_THREADS": "1"})
    assert result.returncode == 0, result.stderr


def cache_key():
    """What the model depends on: how cars look, where they drive and are seen from, and how it is trained."""
    plan, car = plan_of("degrade_gps"), ("car", Pose.planar(1, 0, 1), CarSize())
    view = Placement(position=(0, 0, 0.5), pitch=0.3).optical()
    parts = [
        render_colour(view, d435_lens(Camera()), [car], {"car": SHAPE}).tobytes(),
        msgspec.json.encode([[car.path for car in plan.cars.values()], plan.cameras, RECIPE]),
        msgspec.json.encode([(device.size, device.virtual.parked) for device in plan.devices.values()]),
        metadata.version("torch").encode(),
        *((ROOT / "calibration/detection" / name).read_bytes() for name in ("labels.py", "training.py")),
    ]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A folder with the shipped lab's cars as open chassis, a fresh data set and the weights."""
    folder = tmp_path_factory.mktemp("lab")
    write_inventory(folder / "inventory.yaml", SHAPE)
    succeed("calibration.detector", "collect", "--fast", cwd=folder)
    cache = Path.home() / ".cache" / "smc-testbed" / f"detector-{cache_key()}"
    if not (cache / "cars.yaml").exists():  # written after the weights
        succeed("calibration.detector", "train", *RECIPE, "--out", cache / "cars.pt", cwd=folder)
    shutil.copytree(cache, folder / "models")
    return folder


def test_training_reports_its_held_out_map(lab):
    scores = msgspec.yaml.decode((lab / "models" / "cars.yaml").read_bytes())["held_out"]
    assert scores["map50"] > 0.95
    assert scores["found"] > 0.95 * scores["cars"]
    assert (lab / "models" / "cars.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("driver", ["onnx", "ultralytics"])
def test_the_onnx_file_finds_what_the_torch_weights_find(lab, driver):
    reference = open_detector(Detector(weights="models/cars.pt"), lab)
    exported = open_detector(Detector(driver=driver, weights="models/cars.onnx"), lab)
    compared = 0
    for image, _ in labelled_images(lab / "datasets" / "cars", "val"):
        expected, found = ([(*box, score) for box, score in find(image)] for find in (reference, exported))
        assert np.array(found) == pytest.approx(np.array(expected), abs=0.01)
        compared += len(found)
    assert compared > 100


FIND = """
import json, pathlib, sys, cv2
from devices.vision.detectors import Detector, LabError, open_detector
try:
    find = open_detector(Detector(driver="onnx", weights=sys.argv[1], min_confidence=0.3), pathlib.Path())
    print(json.dumps([[*box, score] for name in sys.argv[2:] for box, score in find(cv2.imread(name))]))
except LabError as error:
    print(error)
"""


def test_the_oldest_opencv_finds_the_same_cars(lab):
    arguments = [lab / "models" / "cars.onnx", *sorted((lab / "datasets/cars/images/val").iterdir())[::10]]
    old, new = (json.loads(run_with(pins, "-c", FIND, *arguments)) for pins in (OLD_OPENCV, ()))
    assert len(new) > 5 and np.array(old) == pytest.approx(np.array(new), abs=0.01)


def test_an_end_to_end_head_runs_from_opencv_4_11_and_is_refused_before(lab, tmp_path, monkeypatch):
    import onnxruntime
    import torch

    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    model = load_ultralytics().YOLO("yolo26n.yaml")
    for layer in model.model.modules():  # untrained, it would give every place the same score
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
    model.model.train()(torch.rand(4, 3, 96, 160))
    weights = model.export(format="onnx", imgsz=[96, 160], opset=17, simplify=False, nms=False)
    assert "needs OpenCV 4.11 or newer, and this is 4.8.0" in run_with(OLD_OPENCV, "-c", FIND, weights)
    image = np.random.default_rng(0).random((1, 3, 96, 160), np.float32)
    np.save("image.npy", image)
    forward = (
        "import cv2, numpy, sys; net = cv2.dnn.readNetFromONNX(sys.argv[1]); "
        "net.setInput(numpy.load('image.npy')); print(net.forward()[0, :5].tolist())"
    )
    expected = onnxruntime.InferenceSession(weights).run(None, {"images": image})[0][0, :5]
    assert len(set(expected[:, 4])) == 5
    for pins in (("opencv-python-headless==4.11.0.86",), ()):
        assert np.array(json.loads(run_with(pins, "-c", forward, weights))) == pytest.approx(
            expected, rel=0.01
        )


def test_damaged_torch_weights_are_named(tmp_path):
    (tmp_path / "cars.pt").write_text("not a network")
    with pytest.raises(LabError, match=r"cars\.pt does not run as a YOLO detector"):
        open_detector(Detector(weights="cars.pt"), tmp_path)


def write_lab(path, driver, weights, fps, calibrated):
    def change(name, device):
        camera = replace(device.camera, fps=fps, calibration=calibrated and f"calibrations/{name}-pose.yaml")
        return replace(device, camera=camera, detector=Detector(driver=driver, weights=f"models/{weights}"))

    return write_inventory(path, SHAPE, change)


@pytest.fixture(scope="module")
def calibrated(lab):
    """The lab after one calibration drive, rendered at few frames a second to save time."""
    inventory = write_lab(lab / "drive.yaml", "onnx", "cars.onnx", 5, None)
    flags = ("--fast", "--set", "cameras.mode=rendered", "--inventory", inventory)
    succeed("calibration.extrinsics", *flags, cwd=lab)
    return lab


def test_a_rendered_drive_finds_each_camera_within_its_stated_uncertainty(calibrated):
    for name, truth in plan_of("degrade_gps").cameras.items():
        result = read_camera_pose(calibrated / "calibrations" / f"{name}-pose.yaml")
        errors = np.subtract(result.position, truth.position)
        assert np.linalg.norm(errors) < 0.04
        assert np.linalg.norm(errors) < 3 * np.linalg.norm(result.uncertainty.position)
        assert np.mean(result.surfaces["target"].offsets) > 0.02


@pytest.mark.parametrize(
    ("driver", "weights", "seed"), [("ultralytics", "cars.pt", 0), ("onnx", "cars.onnx", 1)]
)
def test_degrade_gps_meets_its_figures_with_rendered_cameras(calibrated, driver, weights, seed, tmp_path):
    lab = calibrated
    inventory, out = write_lab(lab / f"{driver}.yaml", driver, weights, 20, True), tmp_path / driver
    flags = (
        "--fast",
        "--seed",
        seed,
        "--set",
        "cameras.mode=rendered",
        "--inventory",
        inventory,
        "--out",
        out,
    )
    succeed("experiments.run", "degrade_gps", *flags, cwd=lab)

    service = json.loads((out / "summary.json").read_text())["service"]
    assert service["rmse"]["position"] <= 0.75 * service["onboard_rmse"]["position"]
    assert service["within_requested"]["position"] >= 0.95
    assert service["level_met"] >= 0.95

    run = Run(out)
    for camera in ("rsu1", "vehicle1", "vehicle2"):
        assert run.plan.devices[camera].detector.driver == driver
        offers = run.messages(MessageC, camera)
        times, seen = [offer.captured for offer in offers], [offer.measurement.y for offer in offers]
        errors = {car: seen - run.truth(car, times)[:, :2] for car in run.tracks}
        distances = {car: np.hypot(*error.T) for car, error in errors.items()}
        assert len(offers) > 50
        assert math.hypot(*errors["target"].mean(axis=0)) < 0.02
        assert distances["target"].max() < 0.25
        assert all((distances["target"] <= distance).all() for distance in distances.values())
