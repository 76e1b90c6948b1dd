"""The optional packages that cameras need, and what to say when one is missing."""

import importlib
import importlib.util
from typing import Any

from testbed.errors import LabError

FIXES = {
    "cv2": "run `pip install opencv-python-headless`",
    "onnx": "run `pip install onnx`",
    "onnxruntime": "run `pip install onnxruntime`, or set the detector's `driver: onnx`",
    "pyrealsense2": "run `pip install 'smc-testbed[realsense]'`",
    "tensorrt": "use a Jetson's own Python packages (`--system-site-packages`), or name .pt weights",
    "ultralytics": "run `pip install 'smc-testbed[yolo]'`",
}


def require(*modules: str) -> None:
    """Fail at once if a module is not installed, without spending the seconds that importing it takes."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise LabError(f"{module} is not installed: {FIXES[module]}.")


def load(module: str) -> Any:
    """Import an optional module."""
    require(module)
    try:
        return importlib.import_module(module)
    except ImportError as error:
        fix = "run `sudo apt-get install libusb-1.0-0`" if "libusb" in str(error) else FIXES[module]
        raise LabError(f"{module} does not load ({error}): {fix}.") from error
