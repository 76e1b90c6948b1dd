"""A hardware camera and its detector, in a thread of the caller's process. Agents use `camera_process`."""

import itertools
import threading
import time
from collections import deque
from pathlib import Path

from devices.readings import Sightings
from devices.vision.detectors import FindCars, check_detector, open_detector
from devices.vision.extras import require
from devices.vision.frame_faults import FrameFaults
from devices.vision.images import encode
from devices.vision.measure import sight
from devices.vision.realsense import Frame, RealSense
from testbed.errors import InputError, LabError
from testbed.recording.snapshot import Snapshot
from testbed.schema.inventory import Detector, Device

FRAME_TIMEOUT = 1.0
START_TIMEOUT = 5.0  # a D435's first frame can take seconds
RETRY = 0.5
TICK = 0.1  # how soon the thread notices `close`
BACKLOG = 30  # frames kept for a caller that does not poll


class LiveCamera:
    """A camera that restarts by itself. `problem` says why no frames are coming, or what is wrong with them.

    Without `find_cars`, every frame is reported with no detections.
    """

    def __init__(self, source: RealSense, find_cars: FindCars | None) -> None:
        self.problem: str | None = "the camera has not sent its first frame yet"
        self.active = time.monotonic()  # when its thread last showed that it does not hang
        self._source, self._find_cars = source, find_cars
        self._sightings: deque[Sightings] = deque(maxlen=BACKLOG)
        self._numbers = itertools.count()
        self._latest: Frame | None = None
        self._closing = threading.Event()
        try:
            source.start()
        except LabError:
            source.stop()
            raise
        self._thread = threading.Thread(target=self._run, name="camera", daemon=True)
        self._thread.start()

    def poll(self, now: float) -> list[Sightings]:
        """What was found since the last call, oldest first, stamped on `time.monotonic`."""
        return [self._sightings.popleft() for _ in range(len(self._sightings))]

    def snapshot(self) -> Snapshot | None:
        """The latest frame, or None while the camera is not streaming."""
        frame = self._latest
        return None if frame is None else encode(frame.captured, frame.colour, frame.lens)

    def close(self) -> None:
        """Stop the thread and release the camera."""
        self._closing.set()
        self._thread.join(START_TIMEOUT)

    def _run(self) -> None:
        restart = False
        while not self._closing.is_set():
            self.active = time.monotonic()
            try:
                if restart:
                    self._source.start()
                self._stream()
                self.problem = "the camera sends no frames and is being restarted: check its USB 3 cable"
            except LabError as error:
                self.problem = str(error)
            except Exception as error:  # the SDK's or the network's; a dead thread would say nothing
                self.problem = f"the camera or its detector failed ({error}) and is being restarted"
            self._latest, restart = None, True
            self._closing.wait(RETRY)
        self._source.stop()

    def _stream(self) -> None:
        """Handle frames until they cease."""
        deadline, faults = time.monotonic() + START_TIMEOUT, FrameFaults()
        while time.monotonic() < deadline and not self._closing.is_set():
            self.active = time.monotonic()
            frame = self._source.read(TICK)
            if frame is not None:
                sightings = sight(frame, next(self._numbers), self._find_cars)
                self._latest, self.problem = frame, faults.note(sightings, time.monotonic())
                self._sightings.append(sightings)
                deadline = time.monotonic() + FRAME_TIMEOUT


def open_camera(device: Device, folder: Path, detect: bool = True) -> LiveCamera:
    """Start a device's camera. File names are relative to `folder`; `detect=False` needs no weights."""
    if device.camera is None:
        raise InputError(
            f"this {device.role} has no `camera` in the inventory: add one, or name another device."
        )
    settings = device.detector or Detector()
    require("cv2")
    if detect:
        check_detector(settings, folder)
    source = RealSense(device.camera, folder)  # all that can be missing is checked before torch is imported
    return LiveCamera(source, open_detector(settings, folder) if detect else None)
