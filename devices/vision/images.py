"""Snapshots to and from pixels. OpenCV is imported by the first call."""

import numpy as np
from numpy.typing import NDArray

from devices.readings import Sightings
from devices.vision.extras import load
from testbed.errors import LabError
from testbed.lab.calibration_files import Intrinsics
from testbed.recording.snapshot import Snapshot

Image = NDArray[np.uint8]  # rows × columns × (blue, green, red)
Depth = NDArray[np.float32]  # metres along the optical axis; 0 where there is no reading
INK = (60, 255, 60)


def encode(captured: float, image: Image, lens: Intrinsics) -> Snapshot:
    """An image as a JPEG snapshot, fine enough to find a calibration board's corners in."""
    cv2 = load("cv2")
    return Snapshot(captured, cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes(), lens)


def decode(snapshot: Snapshot) -> Image:
    """A snapshot's pixels."""
    cv2 = load("cv2")
    data = np.frombuffer(snapshot.image, np.uint8)
    image: Image | None = cv2.imdecode(data, cv2.IMREAD_COLOR) if data.size else None
    if image is None:
        raise LabError("the camera's snapshot is not a JPEG or PNG image; take another.")
    return image


def annotate(snapshot: Snapshot, sightings: Sightings | None) -> bytes:
    """A PNG of the snapshot with each detection's box, confidence and depth."""
    cv2 = load("cv2")
    image = decode(snapshot)
    font = (cv2.FONT_HERSHEY_SIMPLEX, 0.45)
    for detection in sightings.detections if sightings else []:
        left, top, right, bottom = map(round, detection.box)
        text = f"{detection.confidence:.2f}  {detection.point[2]:.2f} m"
        (width, height), _ = cv2.getTextSize(text, *font, 1)
        x, y = max(0, min(left, image.shape[1] - width - 4)), max(top, height + 8)
        cv2.rectangle(image, (left, top), (right, bottom), INK, 1)
        cv2.rectangle(image, (x, y - height - 8), (x + width + 4, y), INK, cv2.FILLED)
        cv2.putText(image, text, (x + 2, y - 4), *font, (0, 0, 0), 1, cv2.LINE_AA)
    return bytes(cv2.imencode(".png", image)[1])
