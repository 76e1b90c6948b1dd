"""The virtual lab's physics: cars that obey their boards' twins, and what sensors see of them. No I/O."""

import math
from collections import deque
from random import Random

from msgspec import Struct
from msgspec.structs import replace

from devices.natnet.frames import world_pose
from devices.natnet.wire import RawBody
from devices.readings import Body, MocapFrame, Scene
from devices.virtual.boards import drive_twin, imu_twin
from devices.virtual.normals import Normals
from testbed.geometry import Pose, within, wrap
from testbed.schema.events import Event, MocapFault
from testbed.schema.inventory import Device
from testbed.schema.plan import CarPlan, Noise, Plan

RATE = 120  # of Motive's frames, and of the physics
IMU_RATE = 100
SPEED_LAG, STEERING_LAG = 0.1, 0.06
MAX_ACCELERATION = 4.0
LOCK = 1.5  # beyond any `max_steering`
MARKER_NOISE = 0.0002


class Moment(Struct, frozen=True):
    """What the lab's sensors get from one step of the physics."""

    frame: MocapFrame
    imu_bytes: dict[str, bytes]
    scenes: dict[str, Scene]  # for each camera or sensor that is exposed now


def starting_place(car: CarPlan) -> tuple[float, float, float]:
    """On the first point of its path, facing the second."""
    (x, y), (next_x, next_y) = car.path[:2]
    return x, y, math.atan2(next_y - y, next_x - x)


def parked_places(devices: dict[str, Device], plan: Plan | None) -> dict[str, tuple[float, float, float]]:
    """Where each car stands that has no path."""
    cars = [name for name, device in devices.items() if device.rigid_body is not None]
    return {
        name: devices[name].virtual.parked or (-2.0, 0.5 * number - 1.0, 0.0)
        for number, name in enumerate(cars)
        if plan is None or name not in plan.cars
    }


class Car:
    """A kinematic bicycle, or a unicycle, whose speed and steering lag behind what its board was told."""

    def __init__(
        self, device: Device, body_id: int, place: tuple[float, float, float], random: Random
    ) -> None:
        self.x, self.y, self.heading = place
        self.speed = self.steering = 0.0
        self.tracked = True  # whether Motive sees its markers
        self.fault = MocapFault()
        self.flaws = device.virtual.car
        self.pose = Pose.planar(*place)
        self.board = drive_twin(device) if device.drive else None
        self.imu = imu_twin(device, random.uniform(-math.pi, math.pi)) if device.imu else None
        self.body_id = body_id
        self._device, self._body = device, device.rear_axle.pose().inverse().or_none()
        self._lock = math.inf if device.is_differential else LOCK
        self._commands = deque([(0.0, 0.0)] * round(self.flaws.dead_time * RATE))
        self._streamed: Pose | None = None

    @property
    def encoder(self) -> float:
        """The speed that its board counts, which is what the board holds to the command."""
        return self.speed / (self.flaws.speed_gain or 1.0)

    def advance(self, now: float, dt: float) -> None:
        """Move on by `dt`."""
        board, flaws = self.board, self.flaws
        if board is None:
            return
        board.advance(now)
        self._commands.append((board.speed_command, board.steering_command))
        speed, steering = self._commands.popleft()
        speed = flaws.speed_gain * speed if abs(speed) >= flaws.dead_band else 0.0
        steering = within(flaws.steering_gain * steering + flaws.steering_trim, self._lock)
        change = (speed - self.speed) * -math.expm1(-dt / SPEED_LAG)
        limit = (flaws.braking if change * self.speed < 0.0 else MAX_ACCELERATION) * dt
        self.speed += within(change, limit)
        self.steering += (steering - self.steering) * -math.expm1(-dt / STEERING_LAG)
        turn = self._device.turn_rate(self.speed, self.steering) * dt
        way, direction = self.speed * dt, self.heading + turn * 0.5
        self.x += way * math.cos(direction)
        self.y += way * math.sin(direction)
        self.heading = wrap(self.heading + turn)
        self.pose = Pose.planar(self.x, self.y, self.heading)

    def body(self, name: str, random: Random) -> Body:
        """Its rigid body, as Motive measures it."""
        x, y = random.gauss(self.x, MARKER_NOISE), random.gauss(self.y, MARKER_NOISE)
        tracked = self.tracked and not self.fault.occluded
        if self._streamed is None or (tracked and not self.fault.frozen):  # a lost body keeps its last pose
            axle = Pose((x, y, 0.0), self.pose.quaternion)
            self._streamed = axle if self._body is None else axle @ self._body
        return Body(self.body_id, name, tracked, self._streamed)


class World:
    """Every car of a lab. With a plan, those that have a path stand at its start; the rest are parked."""

    def __init__(self, devices: dict[str, Device], plan: Plan | None, now: float, frame: int = 0) -> None:
        self.frame = frame
        self.wake = now
        self._origin = now - frame / RATE
        self._random = Normals(f"{plan.seed if plan else 0}/world")
        noise = plan.noise if plan else Noise()
        self._yaw_noise, self._speed_noise = (
            math.sqrt(noise.heading_variance),
            math.sqrt(noise.speed_variance),
        )
        rates = {name: each.camera.fps for name, each in devices.items() if each.camera}
        rates |= {name: each.sensor.rate for name, each in devices.items() if each.sensor}
        self._exposed = [  # in each frame of a second
            [name for name, rate in rates.items() if _samples(rate, frame)] for frame in range(RATE)
        ]
        self.cars: dict[str, Car] = {}
        self.bodies: dict[int, str] = {}
        places = parked_places(devices, plan)
        places |= {name: starting_place(car) for name, car in plan.cars.items()} if plan else {}
        taken = [device.rigid_body for device in devices.values()]
        free_ids = (number for number in range(1, 2 * len(devices) + 1) if number not in taken)
        for name, device in devices.items():
            if (body := device.rigid_body) is not None:
                body_id = body if isinstance(body, int) else next(free_ids)
                self.cars[name] = Car(device, body_id, places[name], self._random)
                self.bodies[body_id] = name if isinstance(body, int) else body

    def apply(self, event: Event) -> None:
        """Take up the event's fault of Motive, if it has one."""
        if event.mocap is not None and event.device in self.cars:
            self.cars[event.device].fault = MocapFault() if event.mocap == "restore" else event.mocap

    def advance(self) -> Moment:
        """Step the physics to `wake`, and move that on by one frame."""
        now, random = self.wake, self._random
        self.frame += 1
        self.wake = self._origin + self.frame / RATE
        imu_bytes, bodies, askew, playback = {}, [], False, False
        for name, car in self.cars.items():
            if car.board is not None:
                car.advance(now, 1 / RATE)
                car.board.speed = random.gauss(car.encoder, self._speed_noise)
            if car.imu is not None and _samples(IMU_RATE, self.frame):
                imu_bytes[name] = car.imu.emit(random.gauss(car.heading, self._yaw_noise))
            bodies.append(car.body(self.bodies[car.body_id], random))
            askew, playback = askew or car.fault.wrong_up_axis, playback or car.fault.edit_mode
        scenes: dict[str, Scene] = {}
        if exposed := self._exposed[self.frame % RATE]:
            scene = Scene(now, self.frame, {name: car.pose for name, car in self.cars.items()})
            scenes = dict.fromkeys(exposed, scene)
        if askew:
            bodies = [replace(body, pose=_z_up_read_as_y_up(body.pose)) for body in bodies]
        return Moment(MocapFrame(now, self.frame, bodies, playback), imu_bytes, scenes)


def _samples(rate: int, frame: int) -> bool:
    return frame * rate % RATE < rate


def _z_up_read_as_y_up(pose: Pose) -> Pose:
    return world_pose(RawBody(0, pose.position, pose.quaternion, True), "y")
