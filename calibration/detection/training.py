"""Training a YOLO with ultralytics, offline, and judging it on the frames that it never saw."""

import contextlib
import math
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from msgspec import Struct

from calibration.common.saving import save, today, write_keeping_earlier
from calibration.detection.labels import INDEX, SAMPLE, labelled_images, read_data_set
from calibration.solvers.residual_plots import new_figure
from devices.vision.detectors import SAME_CAR, FindCars, load_ultralytics, open_detector
from devices.vision.extras import require
from devices.vision.view import area, overlap
from testbed.cli import say
from testbed.errors import InputError, LabError
from testbed.schema.inventory import Detector

STRIDE = 32  # a YOLO's input is a multiple of this
BATCH = 16
MIN_MAP = 0.5  # weights that do worse on the held-out frames are refused


class Recipe(Struct, frozen=True):
    """How to train. `start` is a file of weights to go on from, or the width of a new YOLOv8."""

    epochs: int
    image_size: int
    start: str | float


class Scores(Struct, frozen=True):
    """Figures on the held-out frames. `centre_error` is the σ of a box's middle on u and v, in pixels."""

    map50: float
    map50_95: float
    cars: int
    found: int
    false_boxes: int
    centre_error: tuple[float, float]


class TrainedDetector(Struct, frozen=True, kw_only=True):
    """The YAML file beside the weights."""

    version: Literal[1] = 1
    method: str
    date: str
    data_set: str
    recipe: Recipe
    held_out: Scores


def train(folder: Path, recipe: Recipe, out: Path) -> Scores:
    """Train on a data set. Writes `out`, and beside it the weights as ONNX, their scores and a picture."""
    data_set = read_data_set(folder)
    _check(folder, recipe, out)
    ultralytics = _offline_ultralytics()
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(sys.stderr):
        weights, metrics = _fit(ultralytics, folder / INDEX, recipe, Path(scratch))
        if metrics.map50 < MIN_MAP:
            raise LabError(
                f"the held-out mAP50 is only {metrics.map50:.2f}, so the weights were not kept. Check "
                f"that the boxes in {folder / SAMPLE} fit the cars, then collect more or raise --epochs."
            )
        # A fixed input of the frames' own shape spends no time on padding.
        shape = [side * recipe.image_size / max(data_set.resolution) for side in data_set.resolution[::-1]]
        shape = [STRIDE * math.ceil(side / STRIDE) for side in shape]
        onnx = Path(ultralytics.YOLO(weights).export(format="onnx", imgsz=shape, opset=17, simplify=False))
        residuals, cars, false_boxes = _residuals(
            folder, open_detector(Detector(weights=str(weights)), folder)
        )
        u, v = residuals[:, :2].std(axis=0).tolist()
        scores = Scores(float(metrics.map50), float(metrics.map), cars, len(residuals), false_boxes, (u, v))
        method = f"ultralytics {ultralytics.__version__}, on {data_set.method}"
        report = TrainedDetector(
            method=method, date=today(), data_set=str(folder), recipe=recipe, held_out=scores
        )
        write_keeping_earlier({out: weights.read_bytes(), out.with_suffix(".onnx"): onnx.read_bytes()})
    save(report, _picture(residuals, scores), out.with_suffix(".yaml"))
    return scores


def _check(folder: Path, recipe: Recipe, out: Path) -> None:
    """All that can be known to fail, before the training is spent."""
    if out.suffix != ".pt" or out.is_dir():
        raise InputError(f"--out is the file for the weights, such as models/cars.pt, not {out}.")
    if recipe.image_size % STRIDE:
        raise InputError(f"--image-size must be a multiple of {STRIDE}, such as 320 or 640.")
    if isinstance(recipe.start, str) and not (recipe.start.endswith(".pt") and Path(recipe.start).is_file()):
        raise InputError(f"--start {recipe.start} is not a .pt file on this machine; nothing is downloaded.")
    require("ultralytics", "onnx")
    for part in ("train", "val"):
        if not sum(len(boxes) for _, boxes in labelled_images(folder, part)):
            raise InputError(f"{folder / 'images' / part} has no labelled car: collect the data set again.")
    out.parent.mkdir(parents=True, exist_ok=True)


def _offline_ultralytics() -> Any:
    """ultralytics fetches a font before it trains, unless it finds one of that name."""
    ultralytics = load_ultralytics()
    font = Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf"
    shutil.copyfile(font, ultralytics.utils.USER_CONFIG_DIR / "Arial.ttf")
    return ultralytics


def _fit(ultralytics: Any, index: Path, recipe: Recipe, scratch: Path) -> tuple[Path, Any]:
    """The last epoch's weights and their held-out metrics. Picking the best epoch would flatter them."""
    if isinstance(recipe.start, str):
        open_detector(Detector(weights=recipe.start), Path())  # names damaged weights in a sentence
        model = ultralytics.YOLO(recipe.start, task="detect")
    else:
        model = ultralytics.YOLO(_architecture(ultralytics, recipe.start, scratch), task="detect")
    model.add_callback(
        "on_train_epoch_end", lambda trainer: say(f"Trained epoch {trainer.epoch + 1} of {recipe.epochs}.")
    )
    metrics = model.train(
        data=str(index.absolute()),
        epochs=recipe.epochs,
        imgsz=recipe.image_size,
        batch=BATCH,
        nbs=BATCH,  # a step for every batch: these data sets are small
        close_mosaic=recipe.epochs // 4,
        cache="ram",
        val=False,
        amp=False,  # its self-test downloads a model
        plots=False,
        project=str(scratch),
    )
    return Path(model.trainer.last), metrics.box


def _architecture(ultralytics: Any, width: float, scratch: Path) -> Path:
    """ultralytics' own YOLOv8n, at another width."""
    model = ultralytics.nn.tasks.yaml_model_load("yolov8n.yaml")
    model["scales"]["n"][1] = width
    path = scratch / "yolov8n-cars.yaml"
    ultralytics.utils.YAML.save(path, model)
    return path


def _residuals(folder: Path, find_cars: FindCars) -> tuple[Any, int, int]:
    """For each held-out car that is found: the error of its box's middle, its width and the confidence.

    Then how many cars there were, and how many boxes were on none.
    """
    rows, cars, false_boxes = [], 0, 0
    for image, labels in labelled_images(folder, "val"):
        cars += len(labels)
        for box, confidence in find_cars(np.asarray(image, np.uint8)):
            shares = [overlap(box, true) / (area(box) + area(true) - overlap(box, true)) for true in labels]
            if max(shares, default=0) < SAME_CAR:
                false_boxes += 1
                continue
            true = labels.pop(int(np.argmax(shares)))
            error = np.subtract(box, true).reshape(2, 2).mean(axis=0)
            rows.append([*error, true[2] - true[0], confidence])
    if not rows:
        raise LabError(
            "the weights find no held-out car with any confidence: collect more, or raise --epochs."
        )
    return np.array(rows), cars, false_boxes


def _picture(residuals: Any, scores: Scores) -> Figure:
    title = f"held-out frames: mAP50 {scores.map50:.2f}, {scores.found} of {scores.cars} cars found"
    figure, ((errors, confidences),) = new_figure(title, 1, 2)
    errors.scatter(residuals[:, 0], residuals[:, 1], s=6)
    errors.set(title="error of a box's middle", xlabel="u (px)", ylabel="v (px)")
    errors.axis("equal")
    confidences.scatter(residuals[:, 2], residuals[:, 3], s=6)
    confidences.set(title="confidence", xlabel="width of the car (px)", ylim=(0, 1))
    return figure
