"""The YAML file that names a user's logs and says how to serve them."""

from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from experiments.planning.scenario import Scenario, scenario_problems
from smc.levels import Certificate
from smc.noise import CameraNoise
from testbed.bus.routes import HUB_NAMES
from testbed.lab.opening import Problem
from testbed.schema.events import Level, PositionFault
from testbed.schema.inventory import NonNegative, Positive, Section
from testbed.schema.plan import Noise
from testbed.schema.plugins import Named

TARGET = "target"

Column = Annotated[int, Meta(ge=0)] | str
RANGE_BIAS_TIME = 60.0  # seconds; an antenna's delay or a wall in the way outlasts a camera's error
DEFAULTS = Scenario(estimator="robust", model="unicycle")


class Source(Section, frozen=True, omit_defaults=True):
    """Where one log is: a table or a trajectory file, or a topic in a bag."""

    file: "str | Source | None" = None
    bag: str | None = None
    topic: str | None = None  # a bag's only one of its kind, when left out
    msg: list[str] = []  # definitions of types that the bag lacks
    columns: list[Column] | None = None  # titles or numbers from 0, in the order that the log needs them
    where: dict[str, float] = {}  # only the rows that have these values in these columns
    body: str | int | None = None  # in Motive's or Vicon's export
    up_axis: Literal["y", "z"] | None = None  # of Motive's export
    optical: bool = False  # the poses have z ahead and y down, as KITTI's do
    time_offset: float = 0.0  # added to its stamps

    def __post_init__(self) -> None:
        if (self.file is None) == (self.bag is None):
            raise ValueError("give either `file`, or `bag` and `topic`")


class Position(PositionFault, frozen=True, omit_defaults=True):
    """The vehicle's own fix: logged, or else emulated from the truth as an event's `position` has it."""

    file: str | Source | None = None
    bag: str | None = None
    topic: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.file or self.bag or self.topic) and self.source:
            if self.noise is None:
                raise ValueError("a logged fix needs `noise`, its σ in metres on each of x and y")
            if self.fault != PositionFault(self.noise):
                raise ValueError("a logged fix has its own errors, and takes no key but `noise`")

    @property
    def source(self) -> Source | None:
        """Where it was logged, unless it is emulated."""
        return Source(self.file, self.bag, self.topic) if self.file or self.bag or self.topic else None

    @property
    def fault(self) -> PositionFault:
        """Its keys that an event has too."""
        return PositionFault(**{key: getattr(self, key) for key in PositionFault.__struct_fields__})


class Gyro(Source, frozen=True):
    """A turn rate that takes the place of the odometry's."""

    scale: Annotated[float, Meta(ge=-1e6, le=1e6)] = 1.0  # for a driver that does not give rad/s to the left


class LoggedSensor(Source, frozen=True, kw_only=True):
    """A provider, and the log of what it measured."""

    kind: Literal["range", "position"]
    variance: Annotated[float, Meta(ge=1e-12)]  # of a range, or of each of x and y
    cost: NonNegative = 1.0
    position: Annotated[list[float], Meta(min_length=2, max_length=3)] | None = None  # a range's anchor
    correlation_time: NonNegative | None = None  # of the part of its error that persists, for `robust`
    correlated_share: Annotated[float, Meta(ge=0, lt=1)] | None = None  # that part's share of `variance`

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind == "range" and self.position is None:
            raise ValueError("a range sensor needs `position`: [x, y], or [x, y, height above the vehicle]")
        if self.kind == "position" and self.position is not None:
            raise ValueError("only a range has a `position`; this kind logs the vehicle's own x and y")

    @property
    def errors(self) -> CameraNoise | None:
        """How `robust` takes it to err; None is as any sensor that was never calibrated.

        A ranging device declares only its scatter, so it is allowed a lasting bias of that size besides.
        """
        time, share = self.correlation_time, self.correlated_share
        if self.kind == "position" and time is None and share is None:
            return None
        usual = CameraNoise(latency=0.0)
        if self.kind == "range":
            whole = self.variance * (2 if share is None and time != 0 else 1)
            usual = replace(usual, variance=whole, correlation_time=RANGE_BIAS_TIME, correlated_share=0.5)
        given = {"correlation_time": time, "correlated_share": share}
        return replace(usual, **{key: value for key, value in given.items() if value is not None})


class Description(Section, frozen=True, kw_only=True):
    """The whole file."""

    version: Literal[1] = 1
    description: str = ""
    step: Annotated[float, Meta(ge=0.001, le=3600)] = 0.1
    truth: str | Source | None = None
    odometry: str | Source
    turn_rate: str | Gyro | None = None
    start: tuple[float, float, float] | None = None  # x, y and heading where the odometry begins
    position: Position | None = None
    sensors: dict[str, LoggedSensor] = {}
    # The rest are a scenario's keys.
    seed: Annotated[int, Meta(ge=0, lt=2**63 - 1)] = DEFAULTS.seed
    settle: NonNegative = DEFAULTS.settle
    selector: str | Named = DEFAULTS.selector
    estimator: str | Named = DEFAULTS.estimator
    model: str | Named = DEFAULTS.model
    certificate: Certificate = DEFAULTS.certificate
    p: Annotated[float, Meta(gt=0, lt=1)] = DEFAULTS.p
    levels: dict[int, tuple[Positive, Positive, Positive, Positive]] = field(
        default_factory=DEFAULTS.levels.copy
    )
    level: Level = DEFAULTS.level
    noise: Noise = DEFAULTS.noise

    @property
    def scenario(self) -> Scenario:
        """The keys that it shares with one."""
        shared = set(self.__struct_fields__) & set(Scenario.__struct_fields__)
        return Scenario(**{key: getattr(self, key) for key in shared})


def problems(logs: Description) -> Iterator[Problem]:
    """What is wrong across the file's keys."""
    yield from scenario_problems(logs.scenario)
    logged = logs.position is not None and logs.position.source is not None
    if logs.truth is None and logs.position is not None and not logged:
        yield ("position",), "a GPS is emulated from the truth; give `truth`, or a logged fix as `file`"
    if logs.truth is None and logs.start is None and not logged:
        yield ("start",), "with no `truth` and no logged fix, give the first pose as [x, y, heading]"
    for name in logs.sensors:
        if name in (TARGET, *HUB_NAMES) or "/" in name or not name:
            yield ("sensors", name), "this name is taken or holds a '/'; choose another"
