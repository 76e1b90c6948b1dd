"""Finds before a run whether the guard would abort it for a car's braking distance, or might."""

import math
from collections.abc import Iterator
from itertools import combinations

from devices.guard import Bounds, Motion, braking_distance
from devices.safety.rehearsal import AGE, rehearse, top_speed
from devices.safety.traffic import Places, Traffic
from testbed.schema.plan import Plan

CAUTION = 1.15  # on the speed that is suggested, for a real car's overshoot
WANDER = 0.12  # and how far from its path that car may be
CLOSE = 0.05  # with less to spare than this, ordinary noise may bring two cars too near
ROOM = "give it room with `path`, `margin`, or the inventory's `arena`, `braking` or `safety` time-outs"


def too_fast(plan: Plan, name: str, parked: Places | None = None) -> str | None:
    """Why the car cannot be driven as fast as the plan has it, with a speed that would do."""
    found = _first_abort(plan, name, 1.0, 0.0)
    if not (found or parked):
        return None
    traffic = Traffic(plan, parked or {})
    if (found := found or _first_parked(traffic, name)) is None:
        return None
    motion, outcome = found
    return (
        f"at {motion.speed:.2f} m/s the guard would stop {name} for its braking distance: near "
        f"{_place(motion)} it needs {abs(motion.run):.2f} m to stop, which would {outcome}. "
        f"{_advice(plan, traffic, name)}"
    )


def close_calls(plan: Plan, parked: Places) -> Iterator[str]:
    """A warning for each car, or two, that the guard may stop, though timing or noise may let them pass."""
    traffic = Traffic(plan, parked)
    for name in plan.cars:
        if found := _first_abort(plan, name, CAUTION, 0.0):
            yield (
                f"the guard may stop {name} for its braking distance, since near {_place(found[0])} "
                f"{CAUTION - 1:.0%} more speed would {found[1]}. {_advice(plan, traffic, name)}."
            )
    for name, other in combinations(traffic.cars, 2):
        if name in parked or traffic.spare(name, other) >= CLOSE:
            continue
        if traffic.spare(name, other, 0.0, 0.0) < CLOSE:  # their ways meet, so all depends on the timing
            if meeting := traffic.meeting(name, other):
                yield (
                    f"the guard may stop {name} for closing on {other}, near {_place(meeting.motion)} after "
                    f"about {meeting.time:.1f} s. Change a `path`, `start` or `speed`, or move a car."
                )
        elif traffic.spare_as_driven(name, other) < CLOSE:
            if other not in parked and top_speed(plan, other) > top_speed(plan, name):
                name, other = other, name
            yield (
                f"the guard may stop {name} for closing on {other}, since at {top_speed(plan, name):g} m/s "
                f"its braking distance leaves under {100 * CLOSE:g} cm to spare. "
                f"{_advice(plan, traffic, name)}."
            )


def _place(motion: Motion) -> str:
    return f"({motion.position.real:.2f}, {motion.position.imag:.2f})"


def _advice(plan: Plan, traffic: Traffic, name: str) -> str:
    """A speed that keeps clear of each car that a speed can keep clear of, and which cars that leaves out."""
    at_rest = {other: traffic.spare(name, other, 0.0) for other in traffic.cars if other != name}
    rooms = {other: min(WANDER, spare / 2) for other, spare in at_rest.items() if spare >= CLOSE}
    would_do = _fastest(plan, traffic, name, WANDER, rooms) or _fastest(plan, traffic, name, 0.0, rooms)
    advice = f"Set the speed to {would_do:g} m/s or less" if would_do else "Slow it down"
    cars = [car for car, device in plan.devices.items() if device.rigid_body is not None]
    if unknown := [car for car in cars if car != name and car not in rooms]:
        return f"{advice}, or {ROOM}. That does not allow for {', '.join(unknown)}, which may be in its way"
    return f"{advice}, or {ROOM}"


def _fastest(plan: Plan, traffic: Traffic, name: str, wander: float, rooms: dict[str, float]) -> float:
    low, high = 0.0, top_speed(plan, name)
    while high - low > 0.02 + 0.02 * low:
        limit = (low + high) / 2
        crowded = any(traffic.spare(name, other, CAUTION * limit) < room for other, room in rooms.items())
        if crowded or _first_abort(plan, name, CAUTION, wander, limit):
            high = limit
        else:
            low = limit
    return math.floor(low * 20) / 20


def _first_abort(
    plan: Plan, name: str, caution: float, wander: float, limit: float = math.inf
) -> tuple[Motion, str] | None:
    """For the arena or the path. Where the car's very place is out of bounds, speed is no cause."""
    bounds, fastest = Bounds(plan, name), min(top_speed(plan, name), limit)
    if bounds.has_room_for(braking_distance(plan, name, caution * fastest, AGE) + wander):
        return None
    for motion in rehearse(plan, name, caution, limit):
        breach = bounds.breach(motion.position, motion.direction, motion.run, wander)
        if breach and not bounds.breach(motion.position, motion.direction, 0j):
            return motion, breach[1]
    return None


def _first_parked(traffic: Traffic, name: str) -> tuple[Motion, str] | None:
    """For a car that is parked beside the path. For one that is on it, speed is no cause."""
    for other in traffic.parked:
        beside = traffic.spare(name, other) < 0.0 and traffic.spare(name, other, 0.0) >= CLOSE
        if beside and (meeting := traffic.certain_meeting(name, other)):
            return meeting.motion, f"take it into the parked {other}"
    return None
