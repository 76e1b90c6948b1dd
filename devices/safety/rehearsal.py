"""Drives a perfect car through a plan, to see before a run what the guard will see."""

import cmath
import math
from collections.abc import Iterator

from msgspec.structs import replace

from devices.control import Follower, Track
from devices.guard import Motion, braking_distance
from testbed.schema.plan import Plan
from testbed.schema.triggers import Condition, Watch

AGE = 0.02  # of ground truth when the guard looks at it, at best


def _by_time(plan: Plan, name: str) -> list[tuple[float, float]]:
    own = [event for event in plan.events if event.device == name]
    return [(0.0, plan.cars[name].speed), *((one.at, one.speed) for one in own if one.speed is not None)]


def _by_place(plan: Plan, name: str) -> list[tuple[Condition, float]]:
    """The speeds that the car's own position sets off. When any other trigger fires is left to the guard."""
    own = [trigger for trigger in plan.triggers if trigger.car == name and not trigger.when.on_bound]
    events = [(trigger.when, event) for trigger in own for event in trigger.events if event.device == name]
    return [(when, event.speed) for when, event in events if event.speed is not None]


def top_speed(plan: Plan, name: str) -> float:
    """The most that the plan asks of a car."""
    return max(speed for _, speed in (*_by_time(plan, name), *_by_place(plan, name)))


def rehearse(
    plan: Plan, name: str, caution: float = 1.0, limit: float = math.inf, seconds: float | None = None
) -> Iterator[Motion]:
    """The car after each step, at no more than `limit`, braking as from `caution` times its speed.

    Without `seconds`, it goes on until it has driven a lap at its last speed.
    """
    car, device = plan.cars[name], plan.devices[name]
    speeds = [(at, min(asked, limit)) for at, asked in _by_time(plan, name)]
    placed = [(Watch(when), min(asked, limit)) for when, asked in _by_place(plan, name)]
    track, follower = Track(car, device.wheelbase), Follower(replace(car, initial=None), device)
    if seconds is None:
        last_change, last_speed = speeds[-1]
        set_off = [speed for _, speed in placed]
        moving = [speed for speed in (last_speed, *set_off, *(car.speeds or ())) if speed]
        slowest = min(moving) if last_speed or any(set_off) else math.inf
        seconds = last_change + len(track.points) * track.spacing / slowest * (2 if placed else 1) + 3
    position, heading, left = complex(track.points[0]), float(track.directions[0]), speeds[::-1]
    for step in range(round(min(plan.duration, seconds) / plan.dt)):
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
        yield Motion(position, direction, run * direction, follower.speed)
