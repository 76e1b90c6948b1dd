"""The networks that find cars in a colour image: through ultralytics, or as ONNX through OpenCV alone."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from devices.vision.extras import load, require
from devices.vision.images import Image
from devices.vision.view import Box
from testbed.errors import InputError, LabError
from testbed.schema.inventory import Detector

Boxes = list[tuple[Box, float]]  # each with its confidence
FindCars = Callable[[Image], Boxes]

SAME_CAR = 0.5  # boxes whose intersection over union is larger are one car
PADDING = 114  # the grey that YOLO is trained to see around an image
TOP_K_SINCE = (4, 11)
RUNTIMES = {
    "ultralytics": {
        ".pt": ["ultralytics"],
        ".onnx": ["ultralytics", "onnx", "onnxruntime"],
        ".engine": ["ultralytics", "tensorrt"],
    },
    "onnx": {".onnx": ["cv2"]},
}


def check_detector(settings: Detector, folder: Path) -> Path:
    """The weights' path, once it is known that they and their runtime are there. Imports nothing."""
    weights = folder / Path(settings.weights).expanduser()
    runtimes = RUNTIMES[settings.driver]
    if weights.suffix not in runtimes:
        raise InputError(
            f"the {settings.driver} detector cannot run {weights}: name a {' or '.join(runtimes)} file."
        )
    if not weights.is_file():
        raise LabError(
            f"the weights {weights} do not exist: make them with `python -m calibration.detector`, "
            "or correct the detector's `weights` in the inventory."
        )
    require(*runtimes[weights.suffix])
    return weights


def open_detector(settings: Detector, folder: Path) -> FindCars:
    """Load a network and run it once, which proves the weights and gets the slow first frame over with."""
    weights = check_detector(settings, folder)
    try:
        find_cars = (OpenCvDetector if settings.driver == "onnx" else UltralyticsDetector)(settings, weights)
        find_cars(np.full((480, 848, 3), PADDING, np.uint8))
    except LabError:
        raise
    except Exception as error:  # each runtime has exceptions of its own
        reason = next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
        raise LabError(
            f"{weights} does not run as a YOLO detector ({reason.strip()[:160]}): check the detector's "
            "`image_size`, export a detection model at a fixed size, or make the weights again with "
            "`python -m calibration.detector train`."
        ) from error
    return find_cars


def load_ultralytics() -> Any:
    """Import ultralytics so that it downloads, installs and reports nothing."""
    settings = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smc-testbed"
    os.environ.update(YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", YOLO_VERBOSE="false")
    Path(os.environ.setdefault("YOLO_CONFIG_DIR", str(settings))).mkdir(parents=True, exist_ok=True)
    return load("ultralytics")


class UltralyticsDetector:
    """Any detection model that ultralytics can run, on the GPU if there is one."""

    def __init__(self, settings: Detector, weights: Path) -> None:
        self._model = load_ultralytics().YOLO(str(weights), task="detect")
        self._options: dict[str, Any] = {"conf": settings.min_confidence, "classes": settings.classes}
        if settings.image_size:
            self._options["imgsz"] = settings.image_size

    def __call__(self, image: Image) -> Boxes:
        (result,) = self._model.predict(
            image, iou=SAME_CAR, agnostic_nms=True, verbose=False, **self._options
        )
        return [((a, b, c, d), confidence) for a, b, c, d, confidence, _ in result.boxes.data.tolist()]


class OpenCvDetector:
    """A YOLO model of version 8 or later, exported to ONNX. Runs on the CPU and needs no torch."""

    def __init__(self, settings: Detector, weights: Path) -> None:
        self._cv2, self._settings = load("cv2"), settings
        _require_top_k(weights, self._cv2.__version__)
        self._net = self._cv2.dnn.readNetFromONNX(str(weights))
        self._height, self._width = _input_size(weights, settings.image_size)

    def __call__(self, image: Image) -> Boxes:
        cv2, (rows, columns) = self._cv2, image.shape[:2]
        scale = min(self._width / columns, self._height / rows)
        width, height = round(columns * scale), round(rows * scale)
        left, top = (self._width - width) // 2, (self._height - height) // 2
        padded = np.full((self._height, self._width, 3), PADDING, np.uint8)
        padded[top : top + height, left : left + width] = cv2.resize(image, (width, height))
        self._net.setInput(cv2.dnn.blobFromImage(padded, 1 / 255, swapRB=True))
        corners, scores, classes = _candidates(self._net.forward()[0])
        wanted = scores >= self._settings.min_confidence
        if self._settings.classes is not None:
            wanted &= np.isin(classes, self._settings.classes)
        corners, scores = corners[wanted], scores[wanted].tolist()
        rectangles = np.hstack([corners[:, :2], corners[:, 2:] - corners[:, :2]]).tolist()
        shares = np.clip((corners - [left, top] * 2) / ([width, height] * 2), 0, 1)
        boxes = (shares * ([columns, rows] * 2)).tolist()
        return [(tuple(boxes[i]), scores[i]) for i in cv2.dnn.NMSBoxes(rectangles, scores, 0.0, SAME_CAR)]


def _require_top_k(weights: Path, opencv: str) -> None:
    """An end-to-end head picks its own boxes, by an operator that OpenCV was late to learn."""
    if (
        tuple(map(int, re.findall(r"\d+", opencv)[:2])) < TOP_K_SINCE
        and b"\x22\x04TopK" in weights.read_bytes()
    ):
        raise LabError(
            f"{weights} has an end-to-end head, which needs OpenCV {TOP_K_SINCE[0]}.{TOP_K_SINCE[1]} or "
            f"newer, and this is {opencv}: upgrade OpenCV, or export the model without that head."
        )


def _candidates(output: Any) -> tuple[Any, Any, Any]:
    """Corners, scores and classes, from either layout of a YOLO's output."""
    if output.shape[1] == 6:  # an end-to-end model: a row for each box
        corners, scores, classes = output[:, :4], output[:, 4:5].T, output[:, 5]
    else:
        middles, halves, scores = output[:2].T, output[2:4].T / 2, output[4:]
        corners, classes = np.hstack([middles - halves, middles + halves]), scores.argmax(axis=0)
    # Other networks answer in the same shapes, with other things than pixels, chances and class numbers.
    if 0 < corners.max() < 2 or scores.min() < -0.01 or scores.max() > 1.01 or (classes % 1 > 0).any():
        raise ValueError("its output is not the boxes of YOLOv8 or later")
    return corners, scores.max(axis=0), classes


def _input_size(weights: Path, asked: int | None) -> tuple[int, int]:
    """Height and width. OpenCV does not give a model's own, but ultralytics notes it in the metadata."""
    noted = re.search(rb"\x0a\x05imgsz\x12.\[(\d+), (\d+)\]", weights.read_bytes(), re.DOTALL)
    if noted and asked in (None, max(map(int, noted.groups()))):
        return int(noted[1]), int(noted[2])
    if asked is None:
        raise InputError(f"{weights} does not state its input size: set the detector's `image_size`.")
    return asked, asked
