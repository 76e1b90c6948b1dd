"""Finds before a run whether the guard would abort it for a car's braking distance."""

import cmath
import math

from msgspec.structs import replace

from devices.control import Follower
from devices.guard import Bounds, braking_distance
from testbed.schema.plan import Plan
from testbed.schema.triggers import Condition, Watch

AGE = 0.02  # of ground truth when the guard looks at it, at best
CAUTION = 1.15  # on the speed that is suggested, for a real car's overshoot
WANDER = 0.12  # and how far from its path that car may be

Speeds = list[tuple[float, float]]  # each from a time on


def too_fast(plan: Plan, name: str) -> str | None:
    """Why the car cannot be driven as fast as the plan has it, with a speed that would do."""
    changes = [
        (event.at, event.speed) for event in plan.events if event.device == name and event.speed is not None
    ]
    speeds = [(0.0, plan.cars[name].speed), *changes]
    if (found := _first_abort(plan, name, speeds, 1.0, 0.0)) is None:
        return None
    speed, reason = found
    would_do = _fastest(plan, name, speeds, WANDER) or _fastest(plan, name, speeds, 0.0)
    advice = f"Set the speed to {would_do:g} m/s or less" if would_do else "Slow it down"
    return (
        f"at {speed:.2f} m/s the guard would stop {name} for its braking distance: {reason}. {advice}, "
        "or give it room with `path`, `margin`, or the inventory's `arena`, `braking` or `safety` time-outs"
    )


def _by_place(plan: Plan, name: str) -> list[tuple[Condition, float]]:
    """The speeds that the car's own position sets off. When any other trigger fires is left to the guard."""
    own = [trigger for trigger in plan.triggers if trigger.car == name and not trigger.when.on_bound]
    events = [(trigger.when, event) for trigger in own for event in trigger.events if event.device == name]
    return [(when, event.speed) for when, event in events if event.speed is not None]


def _fastest(plan: Plan, name: str, speeds: Speeds, wander: float) -> float:
    low, high = 0.0, max(speed for _, speed in (*speeds, *_by_place(plan, name)))
    while high - low > 0.02 + 0.02 * low:
        limit = (low + high) / 2
        if _first_abort(plan, name, speeds, CAUTION, wander, limit):
            high = limit
        else:
            low = limit
    return math.floor(low * 20) / 20


def _first_abort(
    plan: Plan, name: str, speeds: Speeds, caution: float, wander: float, limit: float = math.inf
) -> tuple[float, str] | None:
    """Drive a perfect car along its path. Where its very place is out of bounds, speed is no cause."""
    car, device, bounds = plan.cars[name], plan.devices[name], Bounds(plan, name)
    speeds = [(at, min(asked, limit)) for at, asked in speeds]
    placed = [(Watch(when), min(asked, limit)) for when, asked in _by_place(plan, name)]
    fastest = max(speed for _, speed in (*speeds, *placed))
    if bounds.has_room_for(braking_distance(plan, name, caution * fastest, AGE) + wander):
        return None
    track, follower = bounds.track, Follower(replace(car, initial=None), device)
    last_change, last_speed = speeds[-1]
    set_off = [speed for _, speed in placed]
    moving = [speed for speed in (last_speed, *set_off, *(car.speeds or ())) if speed]
    slowest = min(moving) if last_speed or any(set_off) else math.inf
    lap = len(track.points) * track.spacing / slowest * (2 if placed else 1)
    position, heading, left = complex(track.points[0]), float(track.directions[0]), speeds[::-1]
    for step in range(round(min(plan.duration, last_change + lap + 3) / plan.dt)):
        while left and left[-1][0] <= step * plan.dt:
            follower.reference = left.pop()[1]
        for watch, speed in placed:
            if watch.at_place(position.real, position.imag):
                follower.reference = speed
        steering = follower.steer([position.real, position.imag, heading, follower.speed])
        follower.accelerate(follower.speed, plan.dt)
        turn = device.turn_rate(follower.speed, steering) * plan.dt
        position += cmath.rect(follower.speed * plan.dt, heading + turn / 2)
        heading += turn
        direction, run = cmath.rect(1, heading), braking_distance(plan, name, caution * follower.speed, AGE)
        breach = bounds.breach(position, direction, run * direction, wander)
        if breach and not bounds.breach(position, direction, 0j):
            place = f"({position.real:.2f}, {position.imag:.2f})"
            return follower.speed, f"near {place} it needs {run:.2f} m to stop, which would {breach[1]}"
    return None
