"""What lockstep agents sense and drive: the virtual lab on wires in memory, or a simulation's vehicle."""

import heapq
import math
from pathlib import Path
from random import Random

from msgspec import Struct

from devices.agents.part import is_due
from devices.agents.peripherals import Peripherals, virtual_camera
from devices.drivers.opening import open_drive, open_imu, open_virtual_sensor
from devices.methods.estimating import Estimation
from devices.readings import DriveReading
from devices.uart.boards import POLL_PERIOD
from devices.virtual.boards import MemoryLink, stand_in
from devices.virtual.world import World, starting_place
from testbed.bus.messages import Truth
from testbed.bus.routes import MOCAP
from testbed.geometry import Pose
from testbed.recording.record_kinds import DriveCommand
from testbed.schema.plan import Plan

Readings = list[tuple[str, Struct]]  # each with the agent that gets it


class VirtualLab:
    """The real drivers read the boards' twins, byte for byte; only the sockets are left out."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self.world = World(plan.devices, plan, 0.0)
        self.wake = self._next_poll = 0.0
        self.peripherals: dict[str, Peripherals] = {}
        self._plan = plan
        self._imu_wires: dict[str, MemoryLink] = {}
        self._latency: dict[str, float] = {}  # of each camera
        self._arrivals: list[tuple[float, str]] = []  # when a camera next has a frame to hand over
        for name, device in plan.devices.items():
            own = self.peripherals[name] = Peripherals(snapshots=plan.snapshots)
            if device.drive is not None:
                own.board = open_drive(stand_in(device), name, MemoryLink(self.world.cars[name].board))
            if device.imu is not None:
                own.imu = open_imu(stand_in(device), name, self._imu_wires.setdefault(name, MemoryLink()))
            if device.sensor is not None:
                own.sensor = open_virtual_sensor(device, name, plan.seed)
            if device.camera is not None:
                own.camera = virtual_camera(name, device, plan.devices, plan.seed, folder)
                self._latency[name] = device.virtual.camera.latency

    def advance(self, now: float) -> Readings:
        """Do what is due at `wake`."""
        readings: Readings = []
        polled: list[str] = []
        arrivals = self._arrivals
        if is_due(self.world.wake, now):
            moment = self.world.advance()
            readings.append((MOCAP, moment.frame))
            for name, data in moment.imu_bytes.items():
                self._imu_wires[name].feed(data)
            for name, scene in moment.scenes.items():
                self.peripherals[name].expose(scene)
                heapq.heappush(arrivals, (scene.captured + self._latency.get(name, 0.0) + 1e-6, name))
        if is_due(self._next_poll, now):
            self._next_poll += POLL_PERIOD
            polled += self._plan.cars
        while arrivals and is_due(arrivals[0][0], now):
            polled.append(heapq.heappop(arrivals)[1])
        for name in polled:
            for reading in self.peripherals[name].poll(now + 2e-6):
                readings.append((name, reading))
        self.wake = min(self.world.wake, self._next_poll, arrivals[0][0] if arrivals else math.inf)
        return readings

    def drive(self, name: str, command: DriveCommand) -> None:
        """Command a car."""
        self.peripherals[name].drive(command)

    def close(self) -> None:
        """Release the cameras."""
        for peripherals in self.peripherals.values():
            peripherals.close()


class Simulator:
    """One vehicle that moves exactly as the filter assumes: the model (16) plus noise of covariance Q."""

    def __init__(self, plan: Plan) -> None:
        ((self._name, car),) = plan.cars.items()
        self.wake = 0.0
        self._plan, self._frame = plan, 0
        self._model = Estimation(self._name, plan).model()
        self._state = [*starting_place(car), car.speed]
        self._command = DriveCommand(0.0, 0.0)  # it is held at its start, at speed, until told to drive
        self._random = Random(f"{plan.seed}/vehicle")

    def advance(self, now: float) -> Readings:
        """Take one step."""
        plan, command, gauss = self._plan, self._command, self._random.gauss
        if command.speed or command.steering:
            moved = self._model.step(self._state, (command.steering, command.acceleration), plan.dt).tolist()
            self._state = [gauss(x, math.sqrt(q)) for x, q in zip(moved, plan.noise.process, strict=True)]
        x, y, heading, speed = self._state
        self._frame += 1
        self.wake = self._frame * plan.dt
        return [
            (MOCAP, Truth(now, self._frame, {self._name: Pose.planar(x, y, heading)}, {self._name: speed})),
            (self._name, DriveReading(now, gauss(speed, math.sqrt(plan.noise.speed_variance)))),
        ]

    def drive(self, name: str, command: DriveCommand) -> None:
        """Set the control for the next step."""
        self._command = command

    def close(self) -> None:
        """There is nothing to release."""
