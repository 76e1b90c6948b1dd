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

from calibration.detection.labels import labelled_images
from devices.virtual.camera import d435_lens
from devices.virtual.render import render_colour
from devices.vision.detectors import open_detector
from experiments.storage.recorded_run import Run
from smc.messages import MessageC
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.schema.inventory import Camera, CarSize, Detector, Placement
from tests.calibration.labs import INVENTORY, write_inventory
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


def test_damaged_torch_weights_are_named(tmp_path):
    (tmp_path / "cars.pt").write_text("not a network")
    with pytest.raises(LabError, match=r"cars\.pt does not run as a YOLO detector"):
        open_detector(Detector(weights="cars.pt"), tmp_path)


@pytest.mark.parametrize(
    ("driver", "weights", "seed"), [("ultralytics", "cars.pt", 0), ("onnx", "cars.onnx", 1)]
)
def test_degrade_gps_meets_its_figures_with_rendered_cameras(lab, driver, weights, seed):
    inventory, out = lab / f"{driver}.yaml", lab / driver
    shipped, chosen = (
        "driver: ultralytics, weights: models/cars.pt",
        f"driver: {driver}, weights: models/{weights}",
    )
    inventory.write_text(INVENTORY.read_text().replace(shipped, chosen))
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
