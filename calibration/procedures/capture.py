"""Capturing a board through a device's agent. What is captured is saved, so that it can be fitted again."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from calibration.boards.patterns import Board, NotFound
from calibration.boards.views import board_in_camera
from calibration.common.least_squares import Array, Image
from calibration.common.saving import encode_yaml
from calibration.common.tracks import track_of
from calibration.solvers.lens import camera_info, same_place
from experiments.running.still_images import camera_feed
from experiments.trajectories import Trajectory
from testbed.cli import say
from testbed.errors import InputError, LabError
from testbed.geometry import Pose
from testbed.lab.opening import Lab
from testbed.recording.snapshot import Snapshot
from testbed.schema.inventory import Device

PATIENCE = 60.0  # seconds to wait for the next view
LENS = "intrinsics.yaml"  # beside captured images
POLL = 0.01
NEW_VIEW = 0.04  # how far the board's outline must move, as a share of the image's width


@dataclass(frozen=True)
class Frame:
    """A camera's image, and the rigid bodies that were tracked when it came."""

    snapshot: Snapshot
    bodies: dict[str, Pose]  # by name, and by id
    received: float

    def grey(self) -> Image:
        """The decoded image."""
        return np.asarray(cv2.imdecode(np.frombuffer(self.snapshot.image, np.uint8), cv2.IMREAD_GRAYSCALE))

    def body(self, name: str | int | None) -> Pose:
        """A rigid body's pose in the world."""
        if str(name) not in self.bodies:
            tracked = ", ".join(self.bodies) or "none"
            raise LabError(f"OptiTrack does not track the rigid body {name}; it tracks {tracked}.")
        return self.bodies[str(name)]


def require_cameras(lab: Lab) -> None:
    """Refuse a drive that no camera would watch."""
    if not any(device.camera for device in lab.inventory.devices.values()):
        raise InputError(f"{lab.file} has no device with a `camera`, so there is nothing to drive past.")


def camera_device(lab: Lab, name: str) -> Device:
    """The device of that name, which must have a camera."""
    cameras = {key: device for key, device in lab.inventory.devices.items() if device.camera}
    if name not in cameras:
        raise InputError(f"--device {name}: {lab.file} has cameras on {', '.join(cameras) or 'no device'}.")
    return cameras[name]


@contextmanager
def live_frames(lab: Lab, name: str) -> Iterator[Iterator[Frame]]:
    """Each new frame of a device's camera, without end."""

    def frames() -> Iterator[Frame]:
        latest, since = None, time.monotonic()
        while time.monotonic() - since < PATIENCE:
            snapshot, bodies = look()
            if snapshot.captured != latest:
                latest, since = snapshot.captured, time.monotonic()
                yield Frame(snapshot, bodies, since)
            else:
                time.sleep(POLL)
        raise LabError(f"{name}'s camera has stopped. See `fab logs --only {name}`.")

    with camera_feed(lab, name) as look:
        yield frames()


def new_folder(result: Path) -> Path:
    """Where to keep what is captured for a result."""
    return result.with_name(f"{result.stem}-{time.strftime('%Y%m%d-%H%M%S')}")


def keep_views(frames: Iterator[Frame], board: Board, count: int, folder: Path) -> Iterator[Frame]:
    """Save and yield `count` frames, each with the board at rest in a new place.

    At rest, an image is sharp, and OptiTrack's poses belong to it whatever the camera's latency.
    """
    say(f"A view is taken each time the board rests in a new place; {count} to go.")
    outlines: list[Array] = []
    previous, deadline, problem = np.empty(0), None, ""
    for frame in frames:
        deadline = deadline or frame.received + PATIENCE
        if frame.received > deadline:
            kept = f" The {len(outlines)} views so far are in {folder}." if outlines else ""
            raise LabError(f"no new view of {board.flags} in {PATIENCE:.0f} s: {problem}.{kept}")
        image = frame.grey()
        try:
            corners = board.find(image)
        except NotFound as reason:
            problem = str(reason)
            continue
        resting, previous = same_place(previous, corners.pixels), corners.pixels
        outline = np.append(corners.pixels.min(axis=0), corners.pixels.max(axis=0))
        problem = "the board must rest, and somewhere new"
        if resting and all(np.abs(outline - old).max() > NEW_VIEW * image.shape[1] for old in outlines):
            outlines.append(outline)
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{len(outlines):03}.png").write_bytes(cv2.imencode(".png", image)[1].tobytes())
            say(f"View {len(outlines)} of {count} is in {folder}.")
            yield frame
            if len(outlines) == count:
                return
            deadline = None


def keep_lens(frame: Frame, folder: Path) -> None:
    """Save the intrinsics that the camera was using beside its views."""
    (folder / LENS).write_bytes(
        encode_yaml(camera_info(frame.snapshot.intrinsics, "camera", "as captured", None))
    )


def follow_board(
    frames: Iterator[Frame], board: Board, body: str | int | None, seconds: float
) -> tuple[Trajectory, Trajectory]:
    """A body's poses in the world, and its camera's in a fixed board's frame, each on its own clock."""
    say(f"For {seconds:g} s, turn the car about all three axes in front of the board.")
    bodies, cameras, end, problem = [], [], None, ""
    for frame in frames:
        end = end or frame.received + seconds
        if frame.received > end:
            break
        if str(body) in frame.bodies:
            bodies.append((frame.received, frame.body(body)))
        try:
            seen = board_in_camera(board.find(frame.grey()), frame.snapshot.intrinsics)
            cameras.append((frame.snapshot.captured, seen.inverse()))
        except NotFound as reason:
            problem = str(reason)
    if not cameras:
        raise LabError(f"the camera never saw the board {board.flags}: {problem}.")
    if not bodies:
        raise LabError(f"OptiTrack never tracked the rigid body {body}. Check it with `fab doctor`.")
    return track_of(bodies), track_of(cameras)
