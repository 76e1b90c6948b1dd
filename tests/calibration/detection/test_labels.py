"""Labels, data sets and the command line, as far as they go without torch."""

import shutil

import cv2
import numpy as np
import pytest
from msgspec.structs import replace

from calibration.detection.examples import examples, read_images
from calibration.detection.labels import Example, label, labelled_images, read_data_set, write_data_set
from calibration.detection.training import Recipe, TrainedDetector, train
from devices.vision.images import encode
from devices.vision.measure import deproject
from testbed.bus.messages import Truth
from testbed.errors import InputError
from testbed.files import read_document
from testbed.geometry import Pose
from testbed.lab.opening import open_lab
from tests.devices.vision.support import BONNET, LENS, SIZE
from tests.support import ROOT, command

INVENTORY = ROOT / "testbed" / "template" / "inventory.yaml"
FORMATS = ROOT / "tests" / "formats"


def cars(*places):
    return [(str(place), Pose.planar(*place, 0), SIZE) for place in places]


@pytest.fixture(scope="module")
def collected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    settings = ("--set", "duration=8", "--set", "snapshots=0.25")
    result = command("calibration.detector", "collect", "--fast", *settings, cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder / "datasets" / "cars", next((folder / "runs").iterdir())


def test_hidden_cars_and_cars_out_of_view_are_left_out():
    near, beside, hidden, behind = (1.2, 0), (2, 0.7), (2, 0), (-1, 0)
    boxes = label(BONNET.optical(), LENS, cars(hidden, beside, behind, near))
    assert boxes == label(BONNET.optical(), LENS, cars(near, beside))
    assert len(boxes) == 2
    half = 613 * 0.075 / 0.92  # the tail is 0.92 m from the lens
    assert boxes[0] == pytest.approx(
        (424 - half, 240 + 613 * 0.02 / 1.25, 424 + half, 240 + 613 * 0.14 / 0.92)
    )


def test_labels_follow_the_lens_distortion():
    bent = replace(LENS, distortion=(-0.2, 0, 0, 0, 0))
    (straight,), (box,) = (label(BONNET.optical(), lens, cars((2, 0.8))) for lens in (LENS, bent))
    assert box[0] > straight[0] + 10
    rays = [deproject(lens, b[0], (b[1] + b[3]) / 2, 1) for lens, b in ((LENS, straight), (bent, box))]
    assert rays[0] == pytest.approx(rays[1], abs=2e-3)


@pytest.mark.parametrize("part", ["train", "val"])
@pytest.mark.slow
def test_collected_boxes_hold_the_cars_in_their_images(collected, part):
    inside = painted = count = 0
    for image, boxes in labelled_images(collected[0], part):
        paint = cv2.inRange(image, (0, 0, 100), (60, 60, 255)) > 0
        painted += paint.sum()
        labelled = np.zeros_like(paint)
        for left, top, right, bottom in np.rint(boxes).astype(int).reshape(-1, 4):
            assert paint[top:bottom, left:right].mean() > 0.1
            labelled[top : bottom + 1, left : right + 1] = True
        inside += (paint & labelled).sum()
        count += len(boxes)
    assert count == read_data_set(collected[0]).cars[part] > 0
    assert inside > 0.95 * painted


def test_the_held_out_frames_come_after_all_the_others(collected):
    frames = list(examples(read_images(collected[1]), open_lab(INVENTORY), "1"))
    times = {held: [f.snapshot.captured for f in frames if f.held_out == held] for held in (False, True)}
    assert max(times[False]) < min(times[True])
    assert len(times[True]) / len(frames) == pytest.approx(0.2, abs=0.05)


def test_frames_are_skipped_while_any_car_is_untracked(collected):
    run, lab = read_images(collected[1]), open_lab(INVENTORY)
    before = {frame.name: frame.snapshot.captured - run.start for frame in examples(run, lab, "1")}
    for truth in run.messages(Truth):
        if 2.1 < truth.captured - run.start < 4.1:
            del truth.cars["target"]
    skipped = [before[name] for name in before.keys() - {frame.name for frame in examples(run, lab, "1")}]
    assert len(skipped) >= 20
    assert 2 < min(skipped) < max(skipped) < 4.2


@pytest.mark.slow
def test_a_saved_run_gives_the_same_data_set_and_overwrites_none(collected, tmp_path):
    arguments = ("calibration.detector", "collect", collected[1], "--out", tmp_path / "again")
    assert command(*arguments, cwd=tmp_path).returncode == 0
    assert read_data_set(tmp_path / "again").cars == read_data_set(collected[0]).cars
    refused = command(*arguments, cwd=tmp_path)
    assert (refused.returncode, "never overwritten" in refused.stderr) == (2, True)


def test_too_few_frames_are_refused_and_leave_nothing(tmp_path):
    snapshot = encode(0, np.zeros((480, 848, 3), np.uint8), LENS)
    frames = [Example(str(n), snapshot, [(1, 1, 9, 9)], n > 9) for n in range(12)]
    with pytest.raises(InputError, match="too few frames show a car: 10 to train on and 2 held out"):
        write_data_set(frames, [], tmp_path / "cars")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("recipe", "out", "cause"),
    [
        (Recipe(1, 300, 0.25), "cars.pt", "multiple of 32"),
        (Recipe(1, 320, "yolov8n.pt"), "cars.pt", "nothing is downloaded"),
        (Recipe(1, 320, 0.25), "models", "such as models/cars.pt"),
    ],
)
def test_a_bad_recipe_is_refused_before_training(collected, tmp_path, recipe, out, cause):
    with pytest.raises(InputError, match=cause):
        train(collected[0], recipe, tmp_path / out)


def test_a_folder_that_is_no_data_set_and_a_damaged_label_are_named(collected, tmp_path):
    with pytest.raises(InputError, match="is not a data set"):
        read_data_set(tmp_path)
    copy = shutil.copytree(collected[0], tmp_path / "cars")
    damaged = min((copy / "labels" / "val").iterdir())
    damaged.write_text("0 0.5 half\n")
    with pytest.raises(InputError, match=f"{damaged.name} must have five numbers"):
        list(labelled_images(copy, "val"))


def test_the_first_formats_still_open(tmp_path):
    shutil.copy(FORMATS / "detector_data_set_v1.yaml", tmp_path / "data.yaml")
    assert read_data_set(tmp_path).resolution == (848, 480)
    assert read_document(FORMATS / "detector_v1.yaml").convert(TrainedDetector).held_out.map50 > 0.9
