"""A scenario: the YAML file that describes an experiment. `fit_to_lab` makes a plan of it."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import force_setattr

from experiments.planning.paths import PathBlock
from experiments.planning.settings import change
from smc.estimator import ESTIMATORS
from smc.levels import TESTBED_LEVELS, Certificate
from testbed.errors import InputError
from testbed.files import Document, read_document
from testbed.lab.opening import Problem
from testbed.schema.events import Level, Request
from testbed.schema.inventory import Arena, NonNegative, Positive, Section
from testbed.schema.plan import IdealSensor, Noise
from testbed.schema.plugins import Named
from testbed.schema.triggers import Entry

SHIPPED = Path(__file__).parents[1] / "scenarios"
PLUGINS = ("selector", "estimator", "model", "controller")

PathSpec = str | PathBlock | list[tuple[float, float]]


class Car(Section, frozen=True):
    """What one of the inventory's cars does. The scenario's own `path` and `speed` are the defaults."""

    path: PathSpec | None = None
    speed: NonNegative | None = None
    start: NonNegative = 0.0  # how far along the path a virtual car is put
    target: bool = False  # a vehicle then steers on its own estimate, and may ask for the service
    optional: bool = False  # left out, with a warning, in a lab where this car cannot drive


class Cameras(Section, frozen=True):
    """Settings for every virtual camera, in place of the inventory's. They mean nothing on `hardware`."""

    mode: Literal["geometric", "rendered"] | None = None
    latency: NonNegative | None = None
    correlation_time: NonNegative | None = None
    noise_file: str | None = None  # fitted to cameras like these, for a lab that has no figures of its own


class Simulation(Section, frozen=True):
    """An arena, a vehicle and sensors in place of the lab's. The vehicle moves by the filter's own model."""

    arena: Arena
    wheelbase: Positive
    max_speed: Positive
    sensors: dict[str, IdealSensor]


class Scenario(Section, frozen=True):
    """An experiment."""

    version: Literal[1] = 1
    description: str = ""
    path: PathSpec = "roundabout"
    speed: NonNegative = 0.5
    duration: Annotated[float, Meta(ge=0.05, le=86_400)] = 30.0
    settle: NonNegative = 0.0  # steps before this are left out of the figures
    margin: Positive = 0.5  # how far a car may stray from its path
    cars: dict[str, Car] = {}
    seed: Annotated[int, Meta(ge=0, lt=2**63 - 1)] = 0
    selector: str | Named = "certified"
    estimator: str | Named = "paper"
    controller: str | Named = "pure_pursuit"
    certificate: Certificate = "ellipsoid"
    model: str | Named = "bicycle"
    p: Annotated[float, Meta(gt=0, lt=1)] = 0.95
    levels: dict[int, tuple[Positive, Positive, Positive, Positive]] = field(
        default_factory=lambda: {level: (x, y, h, v) for level, (x, y, h, v) in TESTBED_LEVELS.items()}
    )
    level: Level = 2
    noise: Noise = field(default_factory=Noise)
    noise_file: str | None = None  # from `calibration.noise`, in place of the inventory's
    cameras: Cameras = field(default_factory=Cameras)
    snapshots: Positive | None = None  # record each camera's image this often
    simulation: Simulation | None = None
    timeline: list[Entry] = []
    inventory: str | None = None  # the lab that it runs in, unless the command line names one

    def __post_init__(self) -> None:
        if (name := self.named("estimator").name.lower()) in ESTIMATORS and not self.named(
            "estimator"
        ).options:
            force_setattr(self, "estimator", name)

    def named(self, key: str) -> Named:
        """One of its `PLUGINS`, however it was written."""
        value: str | Named = getattr(self, key)
        return Named(value) if isinstance(value, str) else value


@dataclass(frozen=True)
class ScenarioFile:
    """A scenario as it was read, with the command line's changes."""

    name: str
    scenario: Scenario
    document: Document
    folder: Path
    changed: tuple[str, ...]

    def folder_of(self, key: str) -> Path:
        """Where a path under this key starts: at the file, unless it was typed on the command line."""
        typed = any(f"{key}.".startswith(f"{changed}.") for changed in self.changed)
        return Path() if typed else self.folder


def shipped_scenarios() -> dict[str, Path]:
    """The scenarios that come with the package, by name."""
    return {file.stem: file for file in sorted(SHIPPED.glob("*.yaml"))}


def read_scenario(name_or_file: str | Path, settings: Sequence[str] = ()) -> ScenarioFile:
    """Read a shipped scenario or a file, changed by settings of the form KEY=VALUE."""
    shipped = shipped_scenarios()
    file = shipped.get(str(name_or_file), Path(name_or_file))
    if not file.suffix and not file.is_file():
        close = difflib.get_close_matches(str(name_or_file), shipped, 1)
        fix = f"Did you mean {close[0]}?" if close else f"Give a YAML file, or one of {', '.join(shipped)}."
        raise InputError(f"there is no scenario {str(name_or_file)!r}. {fix}")
    document = read_document(file)
    changed = apply_settings(document, settings, Scenario())
    return ScenarioFile(
        file.stem, document.convert(Scenario, check=scenario_problems), document, file.parent, changed
    )


def apply_settings(document: Document, settings: Sequence[str], defaults: Scenario) -> tuple[str, ...]:
    """Make the changes of `--set`, and give their keys. `defaults` names the plug-ins that are left out."""
    names = {key: defaults.named(key).name for key in PLUGINS}
    return change(document, settings, names | {"path": str(defaults.path)})


def scenario_problems(scenario: Scenario) -> Iterator[Problem]:
    """What is wrong across the scenario's keys, whatever the lab."""
    asked: list[tuple[tuple[str | int, ...], Level]] = [(("level",), scenario.level)]
    for index, event in enumerate(scenario.timeline):
        if isinstance(event.service, Request) and event.service.level is not None:
            asked.append((("timeline", index, "service", "level"), event.service.level))
        if event.phase is None and not event.changes():
            yield ("timeline", index), "this event does nothing; give it a `phase` or a change"
    for keys, level in asked:
        if isinstance(level, int) and level not in scenario.levels:
            yield keys, f"there is no level {level}; choose from {', '.join(map(str, scenario.levels))}"
        elif isinstance(level, list) and len(level) != 4:
            yield keys, "a box has four bounds: [x, y, heading, speed]"
    if scenario.simulation is not None and scenario.cars:
        yield ("cars",), "a simulation has its one vehicle; remove `cars`"
