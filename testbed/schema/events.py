"""Scripted events: what a scenario may change, and when."""

from typing import Literal

from testbed.schema.inventory import NonNegative, Positive, Section, Share

Level = int | list[Positive]  # a level's number, or its box: x, y, heading, speed
Restore = Literal["restore"]


class SensorFault(Section, frozen=True):
    """What is wrong with the IMU or the encoder. The filter is told of `noise`, and of nothing else."""

    noise: NonNegative = 0.0  # σ, added to the sensor's own
    bias: float = 0.0
    drift: float = 0.0  # a second
    freeze: bool = False  # the last value repeats
    dropout: bool = False


class PositionFault(Section, frozen=True):
    """What is wrong with the emulated GPS. The filter is told only of an `announced` noise's size."""

    noise: Positive | None = None  # σ, in place of the healthy one
    bias: tuple[float, float] = (0.0, 0.0)
    drift: tuple[float, float] = (0.0, 0.0)
    freeze: bool = False
    dropout: bool = False
    correlation_time: NonNegative = 0.0  # for which the noise persists; 0 makes every fix independent
    trace: str | None = None  # a file with a real receiver's error, which is scaled to the noise's σ
    trace_start: NonNegative = 0.0
    announced: bool = True

    def __post_init__(self) -> None:
        if self.trace is not None and self.correlation_time:
            raise ValueError("a `trace` persists as it was logged; remove it or `correlation_time`")
        if self.trace is None and self.trace_start:
            raise ValueError("`trace_start` needs a `trace`; name the file")

    @property
    def trace_key(self) -> str:
        """Its stretch's name among the plan's `traces`."""
        return f"{self.trace}@{self.trace_start}"


class CameraFault(Section, frozen=True):
    """What is wrong with a camera. Its offers stay as confident and as cheap as before."""

    blind: bool = False
    bias: tuple[float, float] = (0.0, 0.0)  # in the world frame
    delay: NonNegative = 0.0


class LinkFault(Section, frozen=True):
    """What happens to a device's Messages A, B and C; heartbeats and stops are never touched."""

    delay: NonNegative = 0.0
    jitter: NonNegative = 0.0  # each message waits up to this much longer
    loss: Share = 0.0
    outage: bool = False


class MocapFault(Section, frozen=True):
    """What is wrong with the virtual Motive. The last two touch every body, whichever device is named."""

    occluded: bool = False  # it loses the body
    frozen: bool = False  # it repeats the body's pose, as tracked
    edit_mode: bool = False
    wrong_up_axis: bool = False


class Request(Section, frozen=True):
    """Open a service session, or change the open one."""

    level: Level | None = None  # the scenario's `level` when left out
    ceiling: NonNegative | None = None  # the most to pay in one step


class Event(Section, frozen=True, omit_defaults=True):
    """One moment of a scenario. A fault replaces the one before it and lasts until `restore`."""

    at: NonNegative
    phase: str | None = None
    device: str | None = None  # every device that the change can apply to, when left out
    position: PositionFault | Restore | None = None
    imu: SensorFault | Restore | None = None
    encoder: SensorFault | Restore | None = None
    camera: CameraFault | Restore | None = None
    link: LinkFault | Restore | None = None
    mocap: MocapFault | Restore | None = None
    service: Request | Literal["request", "end"] | None = None
    price: NonNegative | None = None
    speed: NonNegative | None = None

    def changes(self) -> list[str]:
        """The keys by which this event changes a device."""
        return [key for key in CHANGES if getattr(self, key) is not None]


CHANGES = ("position", "imu", "encoder", "camera", "link", "mocap", "service", "price", "speed")
