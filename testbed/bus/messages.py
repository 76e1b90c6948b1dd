"""What travels on the bus beside Messages A, B and C. `testbed.bus.routes` says who may send and hear each.

Times inside a run are on its timeline: the hub's monotonic clock less the run's `epoch`.
"""

from typing import Annotated

from msgspec import DecodeError, Meta, Struct

from smc.messages import MessageC
from testbed.geometry import Pose
from testbed.schema.events import Event
from testbed.schema.inventory import Device
from testbed.schema.plan import Plan

# A message outside these bounds is refused as it is decoded, so no peer's arithmetic meets NaN or overflows.
LARGEST = 1e9
Number = Annotated[float, Meta(gt=-LARGEST, lt=LARGEST)]
State = Annotated[list[Number], Meta(min_length=4, max_length=4)]  # x, y, heading, speed
Index = Annotated[int, Meta(ge=0, lt=2**53)]
Boot = Annotated[str, Meta(max_length=64)]

MALFORMED = (DecodeError, UnicodeDecodeError, RecursionError)  # all that decoding a peer's bytes can raise


class Echo(Struct, frozen=True):
    """A clock probe. The broker answers it itself, with `hub` set to the hub's monotonic time."""

    sent: float
    hub: float = 0.0


class Status(Struct, frozen=True, kw_only=True):
    """How an agent's process is, in a run or between runs."""

    boot: Boot  # new each time the process starts
    pid: int
    release: str
    configuration: str
    uptime: float
    memory: int  # resident bytes
    clock_offset: float | None  # hub clock minus the agent's; None until synchronized
    clock_uncertainty: float | None
    rates: dict[str, float]  # readings a second, by kind
    voltage: float | None
    problem: str | None  # what is wrong with its equipment, and the fix
    bodies: dict[int, str]  # the rigid bodies that Motive lists
    run: str | None  # the current or last run
    finished: bool
    recorded: Index  # how many records it has made in that run
    udp_blocked: bool = False  # all that it sends and hears goes over TCP


class Prepare(Struct, frozen=True):
    """Get ready for a run. `start` is set when the run is already under way, and then no car may drive."""

    run: str
    epoch: float
    plan: Plan
    start: float | None = None
    report_bounds: list[str] = []  # the targets whose `Bound` a trigger watches


class Progress(Struct, frozen=True):
    """How an agent's logic is. The first one acknowledges the plan and its events."""

    run: str
    waiting_for: str | None
    start: float | None  # acknowledges `Start`
    halt: "Halt | None" = None
    held: "Held | None" = None
    cued: Index = 0  # how many events it has had from `Cue`s
    time: Number = 0.0  # by which one that was overtaken is known


class Held(Struct, frozen=True):
    """A car waits, and will drive again only on a heartbeat of a later leg."""

    leg: int
    since: Number
    hears_hub: bool


class Halt(Struct, frozen=True):
    """Why a car stopped by itself."""

    cause: str  # estop, hub, board, battery, clock, late or plugin
    text: str


class Start(Struct, frozen=True):
    """The scenario's time zero, which lies ahead."""

    run: str
    start: float


class Heartbeat(Struct, frozen=True):
    """The runner is alive and, unless it says `hold`, its guard is content."""

    run: str
    time: float
    leg: int = 0  # how many holds have ended
    hold: bool = False
    parked: tuple[str, ...] = ()  # cars that the run has gone on without


class Cue(Struct, frozen=True):
    """Events that have fired for this agent, numbered from `first`. Repeated until `Progress` counts them."""

    run: str
    first: Index
    events: list[Event]


class Bound(Struct, frozen=True):
    """The larger of a target's certified bounds on x and y, after the step at `time`."""

    run: str
    time: Number
    position: Number


class Stop(Struct, frozen=True):
    """The run is over: stop driving and stepping, but go on recording while the cars brake."""

    run: str


class Finish(Struct, frozen=True):
    """Stop recording, and deliver what is left."""

    run: str


class Reserve(Struct, frozen=True):
    """Count as in use between runs too, for this purpose; with None, no longer."""

    purpose: str | None


class Estop(Struct, frozen=True):
    """Stop every car now, whatever the run."""

    who: str


class Roster(Struct, frozen=True):
    """The broker's answer to an `Estop`: the cars that should confirm it."""

    cars: list[str]


class Stopped(Struct, frozen=True):
    """A car's answer to an `Estop`. With a `problem`, the stop may not have reached its board."""

    who: str
    problem: str | None


class Odometry(Struct, frozen=True, kw_only=True):
    """A car's motion by its own account. Most are running totals, so that a lost report costs nothing."""

    run: str
    time: Number
    speed: Number  # the current command
    told: Number  # the distance commanded
    steered: Number  # the commanded angle, integrated over time
    place: tuple[Number, Number, Number]  # x, y and heading from the commands alone
    counted: Number | None  # the distance by its encoder; None while that says nothing
    yaws: Index  # how many IMU readings came since the last report, and their mean angle and time
    yaw: Number
    yaw_time: Number


class Truth(Struct, frozen=True, omit_defaults=True):
    """The rear-axle poses of the cars that are tracked in one frame."""

    captured: float
    frame: int
    cars: dict[str, Pose]
    speeds: dict[str, float] = {}  # known in a simulation; otherwise derived from the poses


class Fix(Struct, frozen=True):
    """A target's emulated GPS: its tracked pose with the scripted noise and faults."""

    captured: Number
    x: Number
    y: Number
    heading: Number
    variance: Annotated[float, Meta(gt=LARGEST**-3, lt=LARGEST)]  # of each of x and y


class Beacon(Struct, frozen=True):
    """Where the sender believes it is, so that cameras can tell the cars apart."""

    time: Number
    state: State
    spread: Number  # σ of the position


class Offers(Struct, frozen=True):
    """Never sent. A peer that hears it gets one sender's Messages C together, as they came in a datagram."""

    offers: list[MessageC]


class Records(Struct, frozen=True):
    """A batch for the recording, numbered from `first`. Those before `oldest` are gone for good."""

    run: str
    boot: Boot
    first: Index
    oldest: Index
    items: list[tuple[str, float, bytes]]  # kind, time, JSON


class RecordsAck(Struct, frozen=True):
    """Every record before `next` has been taken."""

    run: str
    boot: str
    next: int


class Wires(Struct, frozen=True):
    """Where the virtual world listens, on the hub."""

    motive: int
    drives: dict[str, int]
    imus: dict[str, int]
    devices: dict[str, Device]


class Look(Struct, frozen=True):
    """Ask a camera for its newest image, or the mocap agent for its newest frame."""
