"""A car that is commanded over ROS 2, and the watchdog's own publisher for stopping it.

Most such cars hold their last command, and a new publisher's first messages are lost while it is being
discovered. So both the bridge and a second one, which the watchdog keeps connected, can stop the car.
"""

import math
import threading
import time
from typing import Any

from devices.readings import DriveReading
from devices.ros2.link import BEAT, SILENT, Link
from devices.ros2.source import Source, sane
from testbed.plugins import Context, PluginError
from testbed.schema.inventory import Device
from testbed.schema.ros import DriveOptions, options_of, topics_of

PROMPT_PERIOD = 0.25
STOPS = 5


class RosDrive(Source):
    """The drive `ros2`. Between runs it publishes nothing, so the lab's own nodes can drive the car."""

    def __init__(self, device: Device, context: Context, **typed: Any) -> None:
        self._device, self._own = device, options_of(DriveOptions, typed, device.ros, device.rigid_body)
        super().__init__(device, "drive", self._own, context)
        self._commands, self._life = self.channels
        self._commanded = self._prompted = -math.inf
        self._given_up = False

    @staticmethod
    def standby(device: Device, **_: Any) -> "Standby":
        """For the watchdog."""
        return Standby(device)

    @property
    def unstopped(self) -> bool:
        """Whether the car may be moving, while its bridge passes nothing on."""
        return self._given_up or (self._commanded > self.link.stopped and not self.link.works)

    def command(self, speed: float, steering: float) -> None:
        """Publish one command."""
        if self._given_up:
            self.stop()
            return
        (fields,) = self._commands.topic.types.values()
        values = command_values(self._own.type, self._device, speed, steering)
        self._commanded = time.monotonic()
        self._commands.send(dict(zip(fields, map(float, values), strict=True)))

    def stop(self) -> None:
        """Publish a stop."""
        self._commands.send({})

    def poll(self, now: float) -> list[DriveReading]:
        """A reading for each message from the car, but only while it subscribes to our commands."""
        self.pump(now)
        if self._given_up and self.link.works and self._commands.state.matched:
            self._given_up, self._commanded = False, -math.inf
            self.stop()
        elif self.unstopped and not self._given_up:
            self._given_up = True
            raise PluginError("its ROS 2 bridge ended or froze while the car drove, so the watchdog stops it")
        if self._waits_for_a_command() and now - self._prompted > PROMPT_PERIOD:
            self._prompted = now
            self.stop()
        readings = [
            DriveReading(captured, self._own.speed_sign * fields[0] if fields else None)
            for captured, _, fields in self.readings(self._life)
            if sane(*fields) and now - captured < SILENT
        ]
        return readings if self._commands.state.matched else []

    def _waits_for_a_command(self) -> bool:
        """An F1TENTH car publishes no odometry until it has had one, also after a restart."""
        state, standing = self._life.state, self._commanded <= self.link.stopped
        return bool(
            self._own.odometry and state.peers and standing and (state.silent is None or state.silent > 1)
        )


def command_values(kind: str, device: Device, speed: float, steering: float) -> tuple[float, float]:
    """What a message of this type holds. KAIST's `Accel` has the speed of the car's centre."""
    if kind == "AckermannDriveStamped":
        return speed, steering
    centred = kind == "Accel" and not device.is_differential
    return speed * (math.hypot(1, math.tan(steering) / 2) if centred else 1), device.turn_rate(
        speed, steering
    )


class Standby:
    """A bridge with nothing but a publisher of stops. A thread keeps it alive, and replaces it if need be."""

    def __init__(self, device: Device) -> None:
        self._link = Link(device.ros)
        self._commands = self._link.open(topics_of(device, "drive")[0])
        self._turn = threading.Lock()
        threading.Thread(target=self._keep, daemon=True).start()

    @property
    def problem(self) -> str | None:
        """Why a stop would not arrive."""
        with self._turn:
            if self._link.problem or self._commands.state.matched:
                return self._link.problem
        return f"its ROS 2 bridge has found no subscriber to {self._commands.topic.name}."

    def stop(self) -> bool:
        """Publish stops, a beat apart, and say whether they went to a subscriber."""
        began = time.monotonic()
        for _ in range(STOPS):
            with self._turn:
                self._commands.send({})
            self._pump()
        return self._link.stopped > began and bool(self._commands.state.matched)

    def _pump(self) -> None:
        threading.Event().wait(BEAT)
        with self._turn:
            self._link.pump()

    def _keep(self) -> None:
        while True:
            self._pump()
