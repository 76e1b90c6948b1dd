"""From a scenario's timeline to a plan's events and triggers, each of which names its one device."""

from collections.abc import Iterator

from experiments.planning.scenario import Scenario, ScenarioFile
from testbed.cli import say
from testbed.lab.opening import Problem
from testbed.schema.events import Event, Request
from testbed.schema.triggers import Condition, Entry, Trigger

Subjects = dict[str, tuple[list[str], list[str]]]
"""For each kind of change: the devices that it may name, and those that it means when it names none."""

OF_OBSERVERS = ("camera", "price")


def plan_events(source: ScenarioFile, subjects: Subjects) -> list[Event]:
    """What happens by the clock, in order: one event for each phase and for each change to each device."""
    scenario = source.scenario
    timed = [(entry.at, entry) for entry in scenario.timeline if entry.at is not None]
    if dropped := sum(at > scenario.duration for at, _ in timed):
        say(f"warning: {dropped} of the timeline's events come after the end at {scenario.duration:g} s.")
    reached = [entry for entry in scenario.timeline if (entry.at or 0.0) < scenario.duration]
    if "level" in source.changed and not any(map(_uses_default_level, reached)):
        say(
            f"warning: no request in {source.name} takes the scenario's `level`, so changing it does nothing."
        )
    timed = sorted((pair for pair in timed if pair[0] < scenario.duration), key=lambda pair: pair[0])
    return [event for at, entry in timed for event in _split(entry, at, None, subjects)]


def plan_triggers(scenario: Scenario, subjects: Subjects) -> list[Trigger]:
    """What happens on a condition: one trigger for each car that an entry watches."""
    return [
        Trigger(car, when, list(_split(entry, 0.0, car, subjects)))
        for entry in scenario.timeline
        if (when := _condition(entry))
        for car in _watched(entry, when, subjects)
    ]


def changed_by(entry: Entry, change: str, subjects: Subjects) -> list[str]:
    """The devices that one of an entry's changes can come to apply to."""
    cars: list[str] | list[None] = _watched(entry, when, subjects) if (when := _condition(entry)) else [None]
    return [device for car in cars for device in _devices(entry, change, car, subjects)]


def trigger_problems(scenario: Scenario, subjects: Subjects) -> Iterator[Problem]:
    """The conditions that name a car which they cannot be judged on."""
    for index, entry in enumerate(scenario.timeline):
        if (when := _condition(entry)) and when.car not in (None, *(cars := _judged(when, subjects))):
            kind = (
                "only a target has a certified bound" if when.on_bound else "no such car drives in this run"
            )
            yield ("timeline", index, "when", "car"), f"{kind}; choose from {', '.join(cars)}"


def _condition(entry: Entry) -> Condition | None:
    return entry.when if entry.at is None else None  # a program may have put a plain `Event` in the timeline


def _judged(when: Condition, subjects: Subjects) -> list[str]:
    """The cars that a condition can be judged on."""
    return subjects["service" if when.on_bound else "speed"][0]


def _watched(entry: Entry, when: Condition, subjects: Subjects) -> list[str]:
    car = when.car or entry.device
    return [car] if car in _judged(when, subjects) else subjects["service"][0]


def _devices(entry: Entry, change: str, car: str | None, subjects: Subjects) -> list[str]:
    """A change that names no device is one to the car that set it off, if it can be."""
    allowed, meant = subjects[change]
    if entry.device:
        return [entry.device]
    return [car] if car in allowed and change not in OF_OBSERVERS else meant


def _split(entry: Entry, at: float, car: str | None, subjects: Subjects) -> Iterator[Event]:
    if entry.phase is not None:
        yield Event(at=at, phase=entry.phase, device=car if car in subjects["service"][0] else None)
    for change in entry.changes():
        for device in _devices(entry, change, car, subjects):
            yield Event(at=at, device=device, **{change: getattr(entry, change)})


def _uses_default_level(event: Event) -> bool:
    return event.service == "request" or (isinstance(event.service, Request) and event.service.level is None)
