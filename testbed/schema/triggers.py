"""Events that wait for a condition on a car, and not for a time."""

import math

from msgspec import Struct

from testbed.schema.events import Event
from testbed.schema.inventory import NonNegative, Positive, Section

SLACK = 0.01  # metres beyond a region at which a car has left it, so that tracking noise fires nothing


class Region(Section, frozen=True, omit_defaults=True):
    """A rectangle on the floor. An axis that is left out has no limits."""

    x: tuple[float, float] | None = None
    y: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        given = [limits for limits in (self.x, self.y) if limits is not None]
        if not given or any(low >= high for low, high in given):
            raise ValueError("give x, y or both, each as [lowest, highest]")

    def holds(self, x: float, y: float, slack: float = 0.0) -> bool:
        """Whether a point lies in it, or within `slack` of it."""
        limits = (own or (-math.inf, math.inf) for own in (self.x, self.y))
        return all(low - slack <= at <= high + slack for at, (low, high) in zip((x, y), limits, strict=True))

    def __str__(self) -> str:
        axes = (("x", self.x), ("y", self.y))
        return ", ".join(f"{axis} {limits[0]:g} to {limits[1]:g}" for axis, limits in axes if limits)


class Condition(Section, frozen=True, omit_defaults=True):
    """All that is given must hold: of the car's true position, and of the larger of its k* on x and y."""

    inside: Region | None = None
    outside: Region | None = None
    bound_above: Positive | None = None
    bound_below: Positive | None = None
    car: str | None = None  # when left out: the event's `device` if that can be judged, or else each target

    def __post_init__(self) -> None:
        if not (self.on_position or self.on_bound):
            raise ValueError("give a condition: `inside`, `outside`, `bound_above` or `bound_below`")
        if (self.bound_above or 0.0) >= (self.bound_below or math.inf):
            raise ValueError("no bound is both above and below these; make two events, or swap the two")

    @property
    def on_position(self) -> bool:
        """Whether it takes ground truth to judge."""
        return bool(self.inside or self.outside)

    @property
    def on_bound(self) -> bool:
        """Whether it takes a target's certified bound."""
        return bool(self.bound_above or self.bound_below)

    def __str__(self) -> str:
        regions = (("inside", self.inside), ("outside", self.outside))
        bounds = (("above", self.bound_above), ("below", self.bound_below))
        parts = [f"{side} {region}" for side, region in regions if region]
        return " and ".join(parts + [f"bound {side} {limit:g} m" for side, limit in bounds if limit])


class Entry(Event, frozen=True):
    """An event as a scenario's timeline has it: at a time, or on a condition."""

    at: NonNegative | None = None  # type: ignore[assignment]
    when: Condition | None = None

    def __post_init__(self) -> None:
        if self.at is None and self.when is None:
            raise ValueError("missing key `at`; give a time, or a condition as `when`")
        if self.at is not None and self.when is not None:
            raise ValueError("`when` takes the place of `at`; remove one of them")


class Trigger(Struct, frozen=True):
    """What happens each time that a condition becomes true for one car."""

    car: str
    when: Condition
    events: list[Event]  # as in `Plan.events`, at time zero. A phase names the target whose phase it is


class Watch:
    """Follows one condition on one car. It counts as false until all that it needs is known."""

    def __init__(self, when: Condition) -> None:
        self._when, self._true, self._bound = when, False, math.nan
        self._within: dict[Region, bool] = {}

    def at_place(self, x: float, y: float) -> bool:
        """Take the car's position, and say whether the condition has just become true."""
        for region in filter(None, (self._when.inside, self._when.outside)):
            self._within[region] = region.holds(x, y, SLACK if self._within.get(region) else 0.0)
        return self._has_risen()

    def at_bound(self, bound: float) -> bool:
        """The same, for its certified bound."""
        self._bound = bound
        return self._has_risen()

    def _has_risen(self) -> bool:
        when, was = self._when, self._true
        self._true = (
            (when.inside is None or self._within.get(when.inside) is True)
            and (when.outside is None or self._within.get(when.outside) is False)
            and (when.bound_above is None or self._bound > when.bound_above)
            and (when.bound_below is None or self._bound < when.bound_below)
        )
        return self._true and not was


def in_order(timed: list[Event], fired: list[Event]) -> list[Event]:
    """A plan's events among those that fired. Of two at one time the fired one comes last, and so counts.

    But a run begins in the phase that its scenario gives for time zero, whatever is true of the cars then.
    """
    named = any(event.phase and not event.at for event in timed)
    fired = [event for event in fired if not (named and event.phase and not event.at)]
    return sorted([*timed, *fired], key=lambda event: event.at)
