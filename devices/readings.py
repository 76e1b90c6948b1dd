"""What drivers hand to agent logic.

A driver stamps `captured` on the clock that it is polled with; the host moves it to the run's timeline.
"""

from msgspec import Struct

from testbed.geometry import Pose, Vector
from testbed.schema.plugins import PluginValues


class DriveReading(Struct, frozen=True):
    """What a drive board reported; a reply may hold either value or both."""

    captured: float
    speed: float | None = None
    voltage: float | None = None


class ImuReading(Struct, frozen=True):
    """Yaw since power-on, positive to the left."""

    captured: float
    yaw: float


class Body(Struct, frozen=True, omit_defaults=True):
    """A rigid body in the z-up world frame. An untracked body's pose is believable and wrong."""

    id: int
    name: str | None
    tracked: bool
    pose: Pose
    why_lost: str = ""  # with the fix, from a source other than Motive


class MocapFrame(Struct, frozen=True):
    """One frame from Motive, stamped at mid-exposure."""

    captured: float
    frame: int
    bodies: list[Body]
    playback: bool = False  # Motive is in Edit mode, and these are a take's poses


class Detection(Struct, frozen=True):
    """A car in an image. `point` is on its visible surface, in the camera's optical frame."""

    box: tuple[float, float, float, float]  # left, top, right, bottom, in pixels
    confidence: float
    point: Vector


class Sightings(Struct, frozen=True, omit_defaults=True):
    """Every car that a camera found in one frame, possibly none."""

    captured: float
    frame: int
    detections: list[Detection]
    without_depth: int = 0  # boxes that were dropped for lack of it
    late: bool = False  # the frame was old when it reached the host
    restamped: bool = False  # its own stamp was wrong, so `captured` is an estimate


class Scene(Struct, frozen=True):
    """What a virtual camera is shown: the true pose of each car's rear axle at one exposure."""

    captured: float
    frame: int
    cars: dict[str, Pose]


class Observation(Struct, frozen=True):
    """A ready measurement of one car: y = C (x, y, heading, speed) + v, where v has covariance V.

    For a distance, give the `anchor` that it is from, in place of C. Arrays will do for the lists.
    """

    captured: float
    vehicle: str | None  # None means the run's only target
    y: list[float]
    V: list[list[float]]
    C: list[list[float]] = []
    anchor: Vector | None = None


class PluginReport(Struct, frozen=True):
    """What a plug-in driver has recorded, and how it has failed if it has."""

    captured: float
    values: list[PluginValues]
    failure: str | None
