"""Tells the runner how a car has moved by its own account, for the cross-check against ground truth."""

import cmath
import math
from collections import deque

from msgspec import Struct

from devices.agents.part import ALL, Outputs, Part
from devices.agents.pilot import BOARD_TIMEOUT, STOP, Pilot
from devices.readings import DriveReading, ImuReading
from testbed.bus.messages import Odometry, Prepare

USUAL_LAG = 0.1  # of a car's speed behind its command
LATEST, WEAKEST = 0.3, 0.75  # s and m/s²; a car that stops later or more gently is being pulled along


class Odometer(Part):
    """Reports at every step, from before the start until after the stop. No scripted fault reaches it.

    The commands are reported as they take effect: raised above the dead band, and after the measured delay.
    """

    hears = (DriveReading, ImuReading)

    def __init__(self, name: str, prepare: Prepare, pilot: Pilot) -> None:
        self._run, self._dt, self._pilot = prepare.run, prepare.plan.dt, pilot
        self._device = prepare.plan.devices[name]
        figures = prepare.plan.cars[name].figures
        self._commands = deque([STOP] * int(max(figures.delay - USUAL_LAG, 0.0) / self._dt))
        self._braking = figures.braking or math.inf
        self._rolling = 0.0  # the most that it can still be doing in a stop
        self._counted_before = 0.0
        self._time: float | None = None
        self._heard = -math.inf
        self._told = self._steered = self._counted = self._speed = self._heading = 0.0
        self._position = 0j
        self._yaws: list[ImuReading] = []

    def begin(self, now: float, start: float) -> None:
        if now <= start:  # a restarted agent's totals would not follow on from the old ones
            self.wake = start - self._dt * math.floor((start - now) / self._dt)

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        if type(message) is ImuReading and self._time is not None:
            self._yaws.append(self._pilot.trim.yaw(message))
        elif type(message) is DriveReading and message.speed is not None:
            self._counted += self._pilot.measured_speed * min(now - self._heard, BOARD_TIMEOUT)
            self._heard = now
        return ()

    def tick(self, now: float) -> Outputs:
        self.wake += self._dt * max(1, math.ceil((now - self.wake) / self._dt))
        self._commands.append(self._pilot.command)
        command, dt, self._time = (
            self._commands.popleft(),
            0.0 if self._time is None else now - self._time,
            now,
        )
        speed = self._pilot.trim.driven(command.speed)
        self._told += speed * dt
        self._steered += command.steering * dt
        before = self._speed
        self._speed += max((speed - before) * -math.expm1(-dt / USUAL_LAG), -self._braking * dt)
        if speed:
            self._rolling = self._speed + WEAKEST * LATEST
        elif self._rolling > 0.0 and dt:  # the encoder shows a stop that takes longer, but never a new start
            self._rolling -= WEAKEST * dt
            counted = (self._counted - self._counted_before) / dt
            self._speed = max(self._speed, min(counted, before, self._rolling))
        self._counted_before = self._counted
        turn = self._device.turn_rate(self._speed, command.steering) * dt
        self._position += cmath.rect(self._speed * dt, self._heading + turn / 2)
        self._heading += turn
        yaws, self._yaws = self._yaws, []
        directions, times = 0j, 0.0
        for reading in yaws:
            directions, times = directions + cmath.rect(1.0, reading.yaw), times + reading.captured
        report = Odometry(
            run=self._run,
            time=now,
            speed=speed,
            told=self._told,
            steered=self._steered,
            place=(self._position.real, self._position.imag, self._heading),
            counted=self._counted if now - self._heard < BOARD_TIMEOUT else None,
            yaws=len(yaws),
            yaw=cmath.phase(directions),
            yaw_time=times / (len(yaws) or 1),
        )
        return ((report, ALL),)
