"""Finds before a run whether the guard would abort it for a car's braking distance."""

import cmath
import math

from msgspec.structs import replace

from devices.control import Follower
from devices.guard import Bounds, braking_distance
from testbed.schema.plan import Plan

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


def _fastest(plan: Plan, name: str, speeds: Speeds, wander: float) -> float:
    low, high = 0.0, max(speed for _, speed in speeds)
    while high - low > 0.02 + 0.02 * low:
        limit = (low + high) / 2
        if _first_abort(plan, name, [(at, min(asked, limit)) for at, asked in speeds], CAUTION, wander):
            high = limit
        else:
            low = limit
    return math.floor(low * 20) / 20


def _first_abort(
    plan: Plan, name: str, speeds: Speeds, caution: float, wander: float
) -> tuple[float, str] | None:
    """Drive a perfect car along its path. Where its very place is out of bounds, speed is no cause."""
    car, device, bounds = plan.cars[name], plan.devices[name], Bounds(plan, name)
    if bounds.has_room_for(
        braking_distance(plan, name, caution * max(speed for _, speed in speeds), AGE) + wander
    ):
        return None
    track, follower = bounds.track, Follower(replace(car, initial=None), device)
    last_change, last_speed = speeds[-1]
    slowest = min(speed for speed in (last_speed, *(car.speeds or ())) if speed) if last_speed else math.inf
    lap = len(track.points) * track.spacing / slowest
    position, heading, left = complex(track.points[0]), float(track.directions[0]), speeds[::-1]
    for step in range(round(min(plan.duration, last_change + lap + 3) / plan.dt)):
        while left and left[-1][0] <= step * plan.dt:
            follower.reference = left.pop()[1]
        steering = follower.steer([position.real, position.imag, heading, follower.speed])
        follower.accelerate(follower.speed, plan.dt)
        turn = follower.speed * math.tan(steering) / device.wheelbase * plan.dt
        position += cmath.rect(follower.speed * plan.dt, heading + turn / 2)
        heading += turn
        direction, run = cmath.rect(1, heading), braking_distance(plan, name, caution * follower.speed, AGE)
        breach = bounds.breach(position, direction, run * direction, wander)
        if breach and not bounds.breach(position, direction, 0j):
            place = f"({position.real:.2f}, {position.imag:.2f})"
            return follower.speed, f"near {place} it needs {run:.2f} m to stop, which would {breach[1]}"
    return None
