"""A run's plan: a scenario resolved against a lab, with nothing left to look up.

The runner sends it to every agent before the start, and it opens every recording.
"""

from typing import Literal

from msgspec import Struct, field

from smc.levels import Certificate
from smc.noise import NoiseFigures
from testbed.geometry import Pose
from testbed.schema.car_figures import CarFigures
from testbed.schema.events import Event, Level
from testbed.schema.inventory import Arena, Device, NonNegative, Positive, Safety, Section
from testbed.schema.plugins import PluginUse
from testbed.schema.triggers import Trigger

Axis = Literal["x", "y", "heading", "speed"]
AXES: tuple[Axis, ...] = ("x", "y", "heading", "speed")
Trace = list[tuple[float, float, float]]  # seconds since its event, and the error on x and y in σ


class Noise(Section, frozen=True):
    """The filter's tuning and the healthy onboard sensors. The defaults are the paper's testbed (§5.2)."""

    process: tuple[Positive, Positive, Positive, Positive] = (0.01, 0.01, 0.002, 0.03)  # diag Q, a step
    initial: Positive = 0.05  # P₀ = initial · I
    position: Positive = 0.01  # σ of the emulated GPS
    heading_variance: Positive = 0.02
    speed_variance: Positive = 0.01


class IdealSensor(Section, frozen=True):
    """A simulated sensor that measures some of the state at every step, with no delay."""

    measures: dict[Axis, Positive]  # the variance on each axis that it measures
    cost: NonNegative


class Move(Struct, frozen=True):
    """A command that goes to the board as it is, from `at` until the next one."""

    at: float
    speed: float
    steering: float | None = None  # None follows the path


class CarPlan(Struct, frozen=True):
    """What one car does. A target steers on its own estimate, any other car on its tracked pose."""

    path: list[tuple[float, float]]
    closed: bool
    speed: float
    target: bool
    initial: list[float] | None = None  # a simulation's first estimate; otherwise from the standing car
    figures: CarFigures = field(default_factory=CarFigures)
    moves: list[Move] = []  # for measuring the car, in place of `speed`
    speeds: list[float] | None = None  # the path's own, at each of its points; `speed` is then their limit
    true_heading: bool = True  # False for logs whose truth has none: the way that it moves then stands in


class Plan(Struct, frozen=True, kw_only=True):
    """Everything that agents need to know about a run."""

    name: str
    seed: int
    duration: float
    dt: float = 0.05
    settle: float = 0.0  # steps before this are left out of the figures
    arena: Arena
    margin: float
    safety: Safety = field(default_factory=Safety)
    devices: dict[str, Device]
    cars: dict[str, CarPlan]
    cameras: dict[str, Pose] = {}  # where the lab believes each optical frame is: in the world, or on its car
    surfaces: dict[str, list[str]] = {}  # for each camera, the cars whose surface its calibration holds
    ideal_sensors: dict[str, IdealSensor] | None = None  # given in a simulation, and only there
    noise: Noise = field(default_factory=Noise)
    figures: NoiseFigures | None = None  # the fitted noise, which only `robust` uses
    fitted_process: list[float] | None = None  # the lab's fitted Q, which only the report uses
    certificate: Certificate = "ellipsoid"
    traces: dict[str, Trace] = {}
    model: str = "bicycle"
    estimator: str
    selector: str
    controller: str = "pure_pursuit"
    plugins: dict[str, PluginUse] = {}  # what is not built in, or has options: by those keys, or AGENT/KIND
    p: float
    levels: dict[int, list[float]]
    level: Level
    events: list[Event]  # in order of time; each is a phase alone, or names its one device
    snapshots: float | None = None  # seconds between recorded camera images
    triggers: list[Trigger] = []  # only the runner has these; it cues each agent when one fires

    @property
    def targets(self) -> list[str]:
        """The cars that estimate their state and may ask for the service."""
        return [name for name, car in self.cars.items() if car.target]

    @property
    def sellers(self) -> list[str]:
        """The sensors that may make offers."""
        return list(self.ideal_sensors or (name for name, device in self.devices.items() if device.sells))

    def use(self, key: str) -> PluginUse:
        """The `selector`, `estimator`, `model` or `controller`, with its options and hash."""
        name, use = getattr(self, key), self.plugins.get(key)
        return use if use is not None and use.name == name else PluginUse(name)

    def box(self, level: Level) -> list[float]:
        """The bounds k of a level."""
        return self.levels[level] if isinstance(level, int) else level
