"""Labels computed from ground truth, and the YOLO data set that holds them."""

import itertools
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import cv2
import msgspec
import numpy as np

from calibration.common.saving import today
from devices.vision.images import INK
from devices.vision.view import Box, Car, cars_in_view
from testbed.errors import InputError
from testbed.files import read_document
from testbed.geometry import Pose
from testbed.lab.calibration_files import Intrinsics
from testbed.recording.snapshot import Snapshot

MIN_FRAMED = 0.25  # a car with less of its box in the image is left out
MIN_UNHIDDEN = 0.5  # and so is one that nearer cars hide more of
EMPTY_SHARE = 0.1  # of the frames; more that show no car would only slow the training
MIN_FRAMES = {"train": 20, "val": 5}  # that show a car
INDEX = "data.yaml"
SAMPLE = "labels.png"


class Example(NamedTuple):
    """One labelled frame. A `held_out` one is never trained on."""

    name: str
    snapshot: Snapshot
    boxes: list[Box]
    held_out: bool


class DataSet(msgspec.Struct, frozen=True, kw_only=True):
    """A data set's `data.yaml`: ultralytics' keys, and where the labels came from."""

    version: Literal[1] = 1
    train: str = "images/train"
    val: str = "images/val"
    names: list[str] = msgspec.field(default_factory=lambda: ["car"])
    method: str = "boxes projected from ground truth"
    date: str
    runs: list[str]
    resolution: tuple[int, int]  # of its first image
    frames: dict[str, int]
    cars: dict[str, int]


def label(camera: Pose, lens: Intrinsics, cars: Sequence[Car]) -> list[Box]:
    """The box of each car that this optical frame sees. A partly hidden car keeps its whole box."""
    views = cars_in_view(camera, lens, cars)
    boxes = [view.box for view in views if view.framed >= MIN_FRAMED and view.unhidden >= MIN_UNHIDDEN]
    return [_distort(box, lens) for box in boxes] if any(lens.distortion) else boxes


def _distort(box: Box, lens: Intrinsics) -> Box:
    """Move each side of a pinhole camera's box as the lens moves the middle of that side."""
    left, top, right, bottom = box
    u, v = (left + right) / 2, (top + bottom) / 2
    middles = ((left, v), (u, top), (right, v), (u, bottom))
    rays = np.array([((u - lens.cx) / lens.fx, (v - lens.cy) / lens.fy, 1) for u, v in middles])
    matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]], float)
    pixels, _ = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), matrix, np.array(lens.distortion))
    (left, _), (_, top), (right, _), (_, bottom) = np.clip(
        pixels[:, 0], 0, (lens.width, lens.height)
    ).tolist()
    return left, top, right, bottom


def check_unused(folder: Path) -> None:
    """Refuse to write a data set over anything."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} already exists, and a data set is never overwritten: give another --out.")


def write_data_set(examples: Iterable[Example], runs: Sequence[Path], folder: Path) -> DataSet:
    """Write a data set whole, or not at all."""
    check_unused(folder)
    draft = folder.absolute().with_name(f".{folder.absolute().name}.{os.getpid()}")
    try:
        data_set = _write(examples, runs, draft)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return data_set


def _write(examples: Iterable[Example], runs: Sequence[Path], folder: Path) -> DataSet:
    frames, cars, with_cars = (dict.fromkeys(MIN_FRAMES, 0) for _ in range(3))
    resolution = None
    for name, snapshot, boxes, held_out in examples:
        part, lens = "val" if held_out else "train", snapshot.intrinsics
        if not boxes and frames[part] - with_cars[part] >= EMPTY_SHARE * frames[part]:
            continue
        suffix = ".png" if snapshot.image.startswith(b"\x89PNG") else ".jpg"
        for path, content in (
            (folder / "images" / part / f"{name}{suffix}", snapshot.image),
            (folder / "labels" / part / f"{name}.txt", "".join(_line(box, lens) for box in boxes).encode()),
        ):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        resolution = resolution or (lens.width, lens.height)
        frames[part] += 1
        with_cars[part] += bool(boxes)
        cars[part] += len(boxes)
    if resolution is None or any(with_cars[part] < least for part, least in MIN_FRAMES.items()):
        raise InputError(
            f"too few frames show a car: {with_cars['train']} to train on and {with_cars['val']} held out, "
            f"where {MIN_FRAMES['train']} and {MIN_FRAMES['val']} are the least. Drive for longer in the "
            "cameras' view, and check their poses in the inventory."
        )
    data_set = DataSet(
        date=today(), runs=list(map(str, runs)), resolution=resolution, frames=frames, cars=cars
    )
    (folder / INDEX).write_text(json.dumps(msgspec.to_builtins(data_set), indent=2) + "\n")  # JSON is YAML
    cv2.imwrite(str(folder / SAMPLE), _sample(folder, with_cars["train"], resolution))
    return data_set


def _sample(folder: Path, frames: int, resolution: tuple[int, int]) -> cv2.typing.MatLike:
    """Nine frames from across the data set with their labels drawn: a wrong camera pose shows at a glance."""
    with_cars = (entry for entry in labelled_images(folder, "train") if entry[1])
    tiles = []
    for image, boxes in itertools.islice(with_cars, 0, None, frames // 9):
        for box in boxes:
            left, top, right, bottom = map(round, box)
            cv2.rectangle(image, (left, top), (right, bottom), INK, 2)
        tiles.append(cv2.resize(image, (640, 640 * resolution[1] // resolution[0])))
    return np.vstack([np.hstack(tiles[row : row + 3]) for row in (0, 3, 6)])


def _line(box: Box, lens: Intrinsics) -> str:
    left, top, right, bottom = np.divide(box, (lens.width, lens.height) * 2)
    return f"0 {(left + right) / 2:.6f} {(top + bottom) / 2:.6f} {right - left:.6f} {bottom - top:.6f}\n"


def read_data_set(folder: Path) -> DataSet:
    """The index of a data set that `write_data_set` made."""
    if not (folder / INDEX).is_file():
        raise InputError(
            f"{folder} is not a data set, for it has no {INDEX}: make one with "
            "`python -m calibration.detector collect`."
        )
    return read_document(folder / INDEX).convert(DataSet)


def labelled_images(folder: Path, part: str) -> Iterator[tuple[cv2.typing.MatLike, list[Box]]]:
    """Each image of a data set's `train` or `val` part, with its boxes in pixels."""
    for path in sorted((folder / "images" / part).glob("*.[jp][pn]g")):
        image, labels = cv2.imread(str(path)), folder / "labels" / part / f"{path.stem}.txt"
        if image is None:
            raise InputError(f"{path} is not an image: remove it.")
        try:
            rows = np.array(labels.read_text().split() if labels.exists() else [], float).reshape(-1, 5)
        except ValueError as error:
            raise InputError(
                f"{labels} must have five numbers a line: class, x, y, width, height."
            ) from error
        rows = rows[:, 1:] * (image.shape[1::-1] * 2)
        yield image, [(u - w / 2, v - h / 2, u + w / 2, v + h / 2) for u, v, w, h in rows.tolist()]
