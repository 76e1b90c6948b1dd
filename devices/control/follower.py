"""Turns a car's state into its commands, whatever the controller, with the paper's PI loop on speed."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from devices.control.controllers import CONTROLLER, LOOKAHEAD_SECONDS, LOOKAHEAD_WHEELBASES
from devices.control.track import Course, Track
from testbed.geometry import within
from testbed.plugins.plugin import Plugin
from testbed.schema.inventory import Device
from testbed.schema.plan import CarPlan
from testbed.schema.plugins import PluginUse

KP, KI = 3.0, 0.1
ARRIVED = 0.01  # the speed for less than this could lie in a motor's dead band
PIVOT = 1.5  # from this angle on, a differential car turns on the spot, at half its top rate


class Follower:
    """Steers by pure pursuit unless it is given another controller."""

    def __init__(self, car: CarPlan, device: Device, controller: Plugin | None = None) -> None:
        self.reference = car.speed
        self.speed = car.initial[3] if car.initial else 0.0
        self.time = 0.0
        self.controller = controller or Plugin(CONTROLLER, PluginUse("pure_pursuit"))
        self.controller.build(device)
        self._track, self._device = Track(car, device.wheelbase), device
        self._course = Course(Track(car, device.wheelbase), device.wheelbase)  # the controller's own copy
        self._here: int | None = None
        self._integral = 0.0
        self._wanted = math.inf  # the speed that the controller, and a differential car's bend, allow

    def steer(self, state: Sequence[float]) -> float:
        """The steering angle, or a differential car's turn rate, within the car's limit."""
        self._locate(state)
        course, plugin = self._course, self.controller
        course.here, course.time, course.speed = self._here or 0, self.time, self.speed
        course.limit = self._limit()
        angle = plugin.ask(_number, plugin.instance.steer, list(state), course)
        self._wanted = math.inf
        if callable(pace := getattr(plugin.instance, "speed", None)):
            self._wanted = max(plugin.ask(_number, pace, list(state), course), 0.0)
        steering = self._turn_rate(angle) if self._device.is_differential else angle
        return within(steering, self._device.steering_limit)

    def accelerate(self, speed: float, dt: float) -> float:
        """Integrate the PI loop's acceleration into `self.speed`, which is what drive boards take."""
        reference = min(self._limit(), self._wanted)
        error = reference - speed
        wanted = self.speed + (KP * error + KI * self._integral) * dt
        # The ceiling keeps a frozen encoder from winding the car up to full speed.
        ceiling = min(self._device.max_speed, 1.25 * reference + 0.1) if reference > 0 else 0.0
        before, self.speed = self.speed, max(0.0, min(ceiling, wanted))
        if self.speed == wanted:
            self._integral += error * dt
        return (self.speed - before) / dt

    def brake(self, dt: float) -> float:
        """Follow a car that its board is bringing to rest, and give the acceleration."""
        before, self.speed, self._integral = self.speed, max(0.0, self.speed - self._device.braking * dt), 0.0
        return (self.speed - before) / dt

    def _locate(self, state: Sequence[float]) -> None:
        """Move on to the nearest point within a lookahead, so that a crossing is driven straight over."""
        x, y, heading, _ = state
        track = self._track
        lookahead = LOOKAHEAD_WHEELBASES * self._device.wheelbase + LOOKAHEAD_SECONDS * self.speed
        reach = math.ceil(lookahead / track.spacing)
        if self._here is None:
            self._here = track.join(x, y, heading)
        first = self._here - reach if track.closed else max(self._here - reach, 0)
        self._here = track.nearest(x, y, first, self._here + reach)

    def _turn_rate(self, angle: float) -> float:
        """The rate for that angle's arc. The car slows for an arc that is too tight for its speed."""
        top = self._device.max_turn_rate
        if abs(angle) >= PIVOT:
            self._wanted = 0.0
            return math.copysign(top / 2, angle) if self._limit() > 0 else 0.0
        curvature = math.tan(angle) / self._device.wheelbase
        if curvature:
            self._wanted = min(self._wanted, top / abs(curvature))
        return self.speed * curvature

    def _limit(self) -> float:
        if self._track.closed and self._track.speeds is None:
            return self.reference
        return min(self.reference, self._path_speed(), self._speed_to_end())

    def _path_speed(self) -> float:
        """The path's own speed, taken as far ahead as the loop lags."""
        track = self._track
        if track.speeds is None:
            return math.inf
        return float(track.speeds[track.index((self._here or 0) + round(self.speed / KP / track.spacing))])

    def _speed_to_end(self) -> float:
        """The speed from which gentle braking ends a wheelbase short of an open path's end."""
        if self._track.closed or self._here is None:
            return math.inf
        left = (len(self._track.points) - 1 - self._here) * self._track.spacing - self._device.wheelbase
        return math.sqrt(left * self._device.braking / 2) if left > ARRIVED else 0.0


def _number(answer: Any) -> float:
    if type(answer) is float and math.isfinite(answer):
        return answer
    value = answer.item() if isinstance(answer, np.ndarray) and answer.size == 1 else answer
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"it must return one finite number, not {answer!r}")
    return float(value)
