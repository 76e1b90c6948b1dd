import numpy as np
import pytest

from devices.vision.detectors import open_detector
from testbed.errors import InputError, LabError
from testbed.schema.inventory import Detector
from tests.devices.vision.support import write_onnx

IMAGE = np.zeros((360, 640, 3), np.uint8)  # halved, it lies 6 rows down in a 320 × 192 input
CANDIDATES = np.transpose(
    [  # middle, size, a score for each of two classes
        [100, 56, 40, 20, 0.9, 0.0],
        [102, 56, 40, 20, 0.0, 0.6],  # the same car again
        [310, 106, 40, 20, 0.1, 0.7],  # reaches out of the image
        [200, 150, 40, 20, 0.2, 0.1],  # too faint
    ]
)


def detections(folder, image=IMAGE, **settings):
    find_cars = open_detector(Detector(driver="onnx", weights="cars.onnx", **settings), folder)
    return np.array([[*box, confidence] for box, confidence in find_cars(image)])


def test_boxes_come_back_once_each_in_the_images_pixels(tmp_path):
    write_onnx(tmp_path / "cars.onnx", CANDIDATES)
    assert detections(tmp_path) == pytest.approx(
        np.array([[160, 80, 240, 120, 0.9], [580, 180, 640, 220, 0.7]])
    )
    assert detections(tmp_path, classes=[1])[:, 4] == pytest.approx([0.7, 0.6])
    assert detections(tmp_path, min_confidence=0.95).size == 0


def test_an_end_to_end_model_is_read_too(tmp_path):
    write_onnx(tmp_path / "cars.onnx", [[80, 46, 120, 66, 0.9, 0], [0, 0, 9, 9, 0.01, 0]])
    assert detections(tmp_path) == pytest.approx(np.array([[160, 80, 240, 120, 0.9]]))


def test_the_network_gets_red_first_on_a_scale_of_one(tmp_path):
    write_onnx(tmp_path / "cars.onnx", [[100], [56], [40], [20], [0]], red_gain=[[0], [0], [0], [0], [1]])
    red = np.full((192, 320, 3), (0, 0, 204), np.uint8)
    assert detections(tmp_path, red)[:, 4] == pytest.approx([0.8], abs=1e-3)


def test_a_model_that_does_not_state_its_size_needs_one(tmp_path):
    write_onnx(tmp_path / "cars.onnx", CANDIDATES, size=(320, 320), note_size=False)
    with pytest.raises(InputError, match="image_size"):
        detections(tmp_path)
    assert len(detections(tmp_path, image_size=320)) == 2


@pytest.mark.parametrize("content", [b"", b"not a network"])
def test_damaged_weights_are_named(tmp_path, content):
    (tmp_path / "cars.onnx").write_bytes(content)
    with pytest.raises(LabError, match=r"cars\.onnx does not run as a YOLO detector"):
        detections(tmp_path)


def test_opencv_refuses_torch_weights(tmp_path):
    with pytest.raises(InputError, match=r"name a \.onnx file"):
        open_detector(Detector(driver="onnx", weights="cars.pt"), tmp_path)


@pytest.mark.parametrize(
    "output",
    [
        [[100, 56, 40, 20, 0.9, 0.9999]] * 9,  # YOLOv5 with one class: middle, size, object, class
        [[100, 56, 40, 20, 0.9, 0.8, 0.1]] * 9,  # and with two
        [[0.4, 0.6, 1.2, 0.9, 0.0, 0.7]] * 9,  # YOLOX, from each cell's corner
        [[0.3, 0.3, 0.1, 0.1, 0.9, 0.0, 0.0]] * 9,  # RT-DETR, in shares of the image
        [[100], [56], [40], [20], [0.9], [-0.6]],  # with a mask's weight
        [[100], [56], [40], [20], [0.9], [90], [50], [0.8]],  # with a keypoint
    ],
)
def test_another_kind_of_network_is_refused_and_not_misread(tmp_path, output):
    write_onnx(tmp_path / "cars.onnx", output)
    with pytest.raises(LabError, match=r"cars\.onnx does not run .* not the boxes of YOLOv8 or later"):
        detections(tmp_path)


def test_an_end_to_end_model_may_find_nothing(tmp_path):
    write_onnx(tmp_path / "cars.onnx", np.zeros((9, 6)))
    assert detections(tmp_path).size == 0
