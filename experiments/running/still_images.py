"""Still images from a device's camera, fetched through its agent on any backend. No car moves."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from devices.readings import MocapFrame
from experiments.running.lab_connection import connect
from testbed.bus.messages import Look, Status
from testbed.bus.peer import Bus
from testbed.bus.routes import MOCAP
from testbed.errors import InputError, LabError
from testbed.geometry import Pose
from testbed.lab.opening import Lab
from testbed.recording.snapshot import Snapshot

PATIENCE = 20.0
ASK_PERIOD = 0.5

Feed = Callable[[], tuple[Snapshot, dict[str, Pose]]]


@contextmanager
def camera_feed(lab: Lab, device: str) -> Iterator[Feed]:
    """Gives a function that returns the camera's newest image, and Motive's tracked bodies by name and by id.

    The poses are the rigid bodies' own, not yet moved to a car's rear axle. With no Motive there are none.
    """
    cameras = [name for name, entry in lab.inventory.devices.items() if entry.camera]
    if device not in cameras:
        raise InputError(
            f"{lab.file} has no device {device!r} with a camera; it has {', '.join(cameras) or 'none'}."
        )
    with (
        connect(lab, f"images from {device}") as connection,
        Bus(connection.access, [Snapshot, MocapFrame, Status]) as bus,
    ):
        yield lambda: _fetch(bus, device)


def _fetch(bus: Bus, device: str) -> tuple[Snapshot, dict[str, Pose]]:
    while list(bus.receive()):  # answers to earlier requests
        pass
    snapshot, frame, problem = None, None, "its agent does not answer; see `fab status`"
    for _ in range(round(PATIENCE / ASK_PERIOD)):
        if snapshot is not None and frame is None:
            frame = MocapFrame(0.0, 0, [])  # one more round for Motive, and then do without it
        bus.send(Look(), MOCAP)
        bus.send(Look(), device)
        until = time.monotonic() + ASK_PERIOD
        while time.monotonic() < until and not (snapshot and frame and frame.bodies):
            for sender, message in bus.receive(until - time.monotonic()):
                if isinstance(message, MocapFrame):
                    frame = message
                elif sender == device and isinstance(message, Snapshot):
                    snapshot = message
                elif sender == device:
                    problem = message.problem or "its camera has no image"
        if snapshot is not None and frame is not None:
            fresh = abs(snapshot.captured - frame.captured) < 2 * ASK_PERIOD
            tracked = [body for body in frame.bodies if body.tracked and fresh]
            return snapshot, {key: body.pose for body in tracked for key in (str(body.id), body.name) if key}
    raise LabError(f"no image came from {device} within {PATIENCE:g} s: {problem}")
