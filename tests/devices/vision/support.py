"""A small lab, and an ONNX network written by hand so that no test of it needs torch."""

import numpy as np

from devices.virtual.camera import d435_lens
from testbed.schema.inventory import Camera, CarSize, Device, Placement, Virtual, VirtualCamera

SIZE = CarSize()
LENS = d435_lens(Camera())
POLE = Placement(position=(0, 0, 1), pitch=0.45)
BONNET = Placement(position=(0.2, 0, 0.14))


def lab(detector=None, **settings):
    """An RSU at the origin that looks along x, a vehicle with a camera, and two cars without."""
    shared = {"virtual": Virtual(camera=VirtualCamera(**settings)), "detector": detector}
    return {
        "rsu": Device(role="rsu", camera=Camera(pose=POLE), variance=0.0012, **shared),
        "vehicle": Device(role="vehicle", rigid_body=1, camera=Camera(mount=BONNET), **shared),
        "target": Device(role="vehicle", rigid_body=2),
        "other": Device(role="vehicle", rigid_body=3),
    }


def write_onnx(path, output, red_gain=0.0, size=(192, 320), note_size=True):
    """A network that answers `output`, plus `red_gain` times the mean of its input's first channel."""
    output = np.asarray(output, np.float32)
    gains = np.zeros((3, output.size), np.float32)
    gains[0] = np.broadcast_to(red_gain, output.shape).ravel()
    nodes = [
        _node("GlobalAveragePool", ["images"], "mean"),
        _node("Flatten", ["mean"], "flat"),
        _node("Gemm", ["flat", "gains", "output"], "sum"),
        _node("Reshape", ["sum", "shape"], "output0"),
    ]
    constants = {"gains": gains, "output": output.ravel(), "shape": np.array([1, *output.shape], np.int64)}
    graph = _message(
        *((1, node) for node in nodes),
        *((5, _tensor(name, array)) for name, array in constants.items()),
        (11, _value("images", (1, 3, *size))),
        (12, _value("output0", (1, *output.shape))),
    )
    note = [(14, _message((1, "imgsz"), (2, str(list(size)))))] if note_size else []
    path.write_bytes(_message((1, 8), (7, graph), (8, _message((2, 13))), *note))
    return path


def _node(kind, inputs, output):
    return _message(*((1, name) for name in inputs), (2, output), (3, f"{output}_node"), (4, kind))


def _tensor(name, array):
    kind = 7 if array.dtype == np.int64 else 1
    return _message(*((1, side) for side in array.shape), (2, kind), (8, name), (9, array.tobytes()))


def _value(name, shape):
    sides = _message(*((1, _message((1, side))) for side in shape))
    return _message((1, name), (2, _message((1, _message((1, 1), (2, sides))))))


def _message(*fields):
    """Protocol buffers: a number is a varint, and anything else has its length first."""
    encoded = b""
    for number, value in fields:
        if isinstance(value, int):
            encoded += _varint(number << 3) + _varint(value)
        else:
            data = value.encode() if isinstance(value, str) else value
            encoded += _varint(number << 3 | 2) + _varint(len(data)) + data
    return encoded


def _varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
