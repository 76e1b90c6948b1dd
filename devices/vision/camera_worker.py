"""The process that `CameraProcess` starts. Its standard input is a socket to the agent."""

import ctypes
import math
import os
import select
import signal
import socket
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from devices.vision.camera_link import IMAGES_FOR, WARMING_UP, Report, pack
from devices.vision.detectors import FindCars, check_detector, open_detector
from devices.vision.extras import require
from devices.vision.live import LiveCamera
from devices.vision.realsense import RealSense
from testbed.errors import LabError
from testbed.schema.inventory import Detector, Device

RETRY = 2.0  # for a camera that does not start
TICK = 0.002
HEARTBEAT = 0.2
NICENESS = 5  # the agent comes first
PR_SET_PDEATHSIG = 1


class Worker:
    """Each method raises `ConnectionError` once the agent has hung up."""

    def __init__(self, agent: socket.socket, device: Device, folder: Path) -> None:
        assert device.camera is not None
        self._agent, self._camera, self._folder = agent, device.camera, folder
        self._detector = device.detector or Detector()
        self._find_cars: FindCars | None = None
        self._no_detector: str | None = None
        self._images_until = -math.inf

    def run(self) -> None:
        """Serve the agent. A detector that does not load ends the process: a new one may fare better."""
        self._tell(Report(WARMING_UP))
        while (camera := self._open()) is None:
            self._listen(RETRY)
        with closing(camera):
            self._relay(camera)

    def _open(self) -> LiveCamera | None:
        """The camera is tried first, so that what is wrong with it is known before the model has loaded."""
        try:
            require("cv2")
            source = RealSense(self._camera, self._folder)
            try:
                source.start()
            finally:
                source.stop()
            self._load_detector()
            return LiveCamera(source, self._find_cars)
        except LabError as error:
            self._tell(Report(str(error)))
            return None

    def _load_detector(self) -> None:
        """Without weights the camera still gives images, from which the first weights are trained."""
        if self._find_cars is not None:
            return
        try:
            check_detector(self._detector, self._folder)
        except LabError as error:
            self._no_detector = str(error)
            return
        self._no_detector = None
        self._tell(Report(WARMING_UP))
        try:
            self._find_cars = open_detector(self._detector, self._folder)
        except LabError as error:
            self._tell(Report(str(error)))
            sys.exit(1)

    def _relay(self, camera: LiveCamera) -> None:
        told = -math.inf
        while True:
            self._listen(TICK)
            now = time.monotonic()
            if (sightings := camera.poll(now)) or camera.active - told > HEARTBEAT:
                told, problem = now, " ".join(filter(None, (self._no_detector, camera.problem))) or None
                self._tell(Report(problem, sightings))
                if sightings and now < self._images_until:
                    self._tell(Report(problem, snapshot=camera.snapshot()))

    def _listen(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while select.select([self._agent], [], [], max(0, deadline - time.monotonic()))[0]:
            if not self._agent.recv(4096):
                raise ConnectionError
            self._images_until = time.monotonic() + IMAGES_FOR

    def _tell(self, report: Report) -> None:
        self._agent.sendall(pack(report))


def _end_with(agent: int) -> None:
    """Have the kernel kill this process when the agent ends, even while a library holds the interpreter."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != agent:
        sys.exit(0)


if __name__ == "__main__":
    _end_with(int(sys.argv[3]))
    os.nice(NICENESS)
    with suppress(ConnectionError):
        Worker(
            socket.socket(fileno=0), msgspec.json.decode(sys.argv[1], type=Device), Path(sys.argv[2])
        ).run()
