"""What a recording holds beside readings and bus messages. Times are on the run's timeline."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from testbed.schema.events import Event, Level
from testbed.schema.inventory import Backend
from testbed.schema.plan import Plan
from testbed.schema.triggers import Condition

Cause = Literal["safety", "estop", "interrupted", "unready", "disk", "plugin"]
Four = Annotated[list[float], Meta(min_length=4, max_length=4)]


class Manifest(Struct, frozen=True, kw_only=True):
    """What produced a run. It is the recording's first message, and `manifest.json`."""

    format: int = 2
    experiment: str
    backend: Backend | Literal["dataset"]
    host: Literal["real time", "lockstep", "replay", "dataset"]
    seed: int
    created: str
    command: list[str]
    versions: dict[str, str]
    estimator_revision: int = 1
    releases: dict[str, str] = {}  # by agent; known once they have answered
    source: str | None = None  # the run that a replay was made from, or a data set's credit
    inventory: dict[str, Any] | None
    scenario: dict[str, Any] | None
    plan: Plan


class Started(Struct, frozen=True):
    """The scenario's time zero, and the release that each agent answered with."""

    start: float
    releases: dict[str, str]


class Ended(Struct, frozen=True):
    """How the run ended. A recording without this was cut short."""

    status: Literal["completed", "aborted"]
    reason: str | None
    cause: Cause | None = None
    disagreed: bool = False  # the cross-check found ground truth and a car at odds


class Lost(Struct, frozen=True):
    """Records that an agent made and the recording never got."""

    agent: str
    count: int


class Notice(Struct, frozen=True):
    """Something that the user should know. `lost` and `back` enclose a gap in an agent's work."""

    kind: Literal["safety", "alarm", "lost", "back", "refused", "warning"]
    agent: str
    text: str


class Hold(Struct, frozen=True):
    """The cars wait. It is recorded as it begins, and again with its `end`."""

    start: float
    end: float | None
    reason: str


class Parked(Struct, frozen=True):
    """An observer stopped driving for good, and the run went on."""

    agent: str
    reason: str


class Joined(Struct, frozen=True):
    """An agent's logic began from nothing: once a run, and again after each restart."""


class Applied(Struct, frozen=True):
    """A scripted event took effect."""

    event: Event


class Fired(Struct, frozen=True):
    """A trigger's condition became true for a car, `at` this time from the scenario's start."""

    at: float
    car: str
    when: Condition
    events: list[Event]


class Health(Struct, frozen=True):
    """What a real-time host knows of itself."""

    clock_uncertainty: float
    memory: int = 0
    problem: str | None = None


class DriveCommand(Struct, frozen=True):
    """What the drive board was told, and the acceleration that the speed was integrated from."""

    speed: float
    steering: float  # an angle, or a differential car's turn rate
    acceleration: float = 0.0


class Reading(Struct, frozen=True):
    """An onboard value as the estimator got it, faults included."""

    captured: float
    value: list[float]
    variance: float  # of a position; for the others, what a scripted fault adds to the sensor's own


class StepInput(Struct, frozen=True):
    """All that a target's step consumed, apart from Message B."""

    step: int
    time: float
    control: list[float]  # steering and acceleration since the step before
    position: Reading | None
    heading: Reading | None
    speed: Reading | None
    level: Level | None  # None when no service is asked for
    ceiling: float | None
    initial: list[float] | None = None  # the first step's prior
    doubt: list[float] | None = None  # added to diag Q, where a log has no odometry


class Estimate(Struct, frozen=True, kw_only=True):
    """What a target believed at one step, once Message B had come or was given up on."""

    step: int
    time: float
    state: Four  # x, y, heading, speed
    covariance: Annotated[list[Four], Meta(min_length=4, max_length=4)]
    certified: Four  # k*
    onboard: Four  # the onboard-only filter's state
    requested: Four | None = None  # k
    missed: bool = False  # Message B did not come within the step
    round_trip: float | None = None
    offered: list[str] = []
    rejected: list[str] = []
    payments: dict[str, float] = {}  # to each sensor that was bought
    verdict: str | None = None


class Served(Struct, frozen=True):
    """How long the SMC took over one Message A, in real time."""

    duration: float
