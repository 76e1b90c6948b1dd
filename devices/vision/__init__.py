"""From a depth camera's frames to the cars in them. Importing this loads neither OpenCV nor the SDK."""

from devices.vision.images import annotate
from devices.vision.live import open_camera

__all__ = ["annotate", "open_camera"]
