"""What a lab is: the contents of `inventory.yaml`, as typed data. `testbed.lab.opening` reads the file."""

import math
from typing import Annotated, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import force_setattr

from testbed.geometry import OPTICAL, Pose, Vector, from_angles, within
from testbed.schema.plugins import Options, check_options

Backend = Literal["virtual", "bench", "hardware"]
Shape = Literal["box", "shell", "chassis"]
Positive = Annotated[float, Meta(gt=0)]
NonNegative = Annotated[float, Meta(ge=0)]
Share = Annotated[float, Meta(ge=0, le=1)]
Count = Annotated[int, Meta(gt=0)]
Port = Annotated[int, Meta(ge=1, le=65535)]
Timeout = Annotated[float, Meta(ge=0.1, le=1)]

CLOCKWISE_IMUS = ("bno08x-rvc",)  # they count yaw as a compass does
USUAL_TIMEOUT = 0.3


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A block of a file that people write, where an unknown key is a mistake."""


class Arena(Section, frozen=True):
    """The rectangle that no car may leave."""

    x: tuple[float, float] = (-5.6, 5.6)
    y: tuple[float, float] = (-2.8, 2.8)

    def __post_init__(self) -> None:
        if self.x[0] >= self.x[1] or self.y[0] >= self.y[1]:
            raise ValueError("give each of x and y as [lowest, highest]")


class Safety(Section, frozen=True):
    """How long cars drive without ground truth or the hub, and how long they may then wait for it."""

    truth_timeout: Timeout = USUAL_TIMEOUT
    hub_timeout: Timeout = USUAL_TIMEOUT
    hold: Annotated[float, Meta(ge=0, le=600)] = 0.0  # 0 aborts the run at once

    @property
    def longest(self) -> float:
        """The longer time-out, or the usual one if both are shorter."""
        return max(self.truth_timeout, self.hub_timeout, USUAL_TIMEOUT)


class Hub(Section, frozen=True):
    """The machine that runs the bus, the SMC, the mocap agent and the runner, as the devices reach it."""

    address: str = "127.0.0.1"
    port: Port = 5600


class Ssh(Section, frozen=True):
    """How to reach a device. What is left out comes from the lab's `ssh:`, then from ~/.ssh/config."""

    user: str | None = None
    port: Port | None = None
    identity_file: str | None = None
    known_hosts: str | None = None
    root: str | None = None  # install folder on the device
    python: str | None = None  # the device's interpreter, if not python3


class Ros(Section, frozen=True):
    """How a machine reaches ROS 2. What a device or `optitrack` leaves out comes from the lab's `ros:`."""

    profile: Literal["f1tenth", "kaist"] | None = None  # whose topics the drivers take unless told others
    setup: str | list[str] | None = None  # files to source on that machine
    domain: Annotated[int, Meta(ge=0, le=232)] | None = None
    python: str | None = None  # ROS's interpreter, if not python3
    frame: str | None = None  # the name of the world's frame


class OptiTrack(Section, frozen=True):
    """The PC that runs Motive, and how it streams; or another source of ground truth."""

    host: str = "127.0.0.1"
    command_port: Port = 1510
    data_port: Port = 1511  # used only when the server does not announce its own (before NatNet 3.0)
    group: str = "239.255.42.99"  # likewise
    interface: str | None = None  # name or address of the hub's interface that faces Motive
    driver: str = "natnet"  # or natnetclient, ros2 or a plug-in
    transport: Literal["unicast", "multicast"] = "unicast"
    up_axis: Literal["y", "z"] | None = None  # when left out, z for ros2 and y for the others
    record_takes: bool = False  # start and stop a Motive take named after each run
    options: Options = {}  # a plug-in's
    ros: Ros | None = None

    def __post_init__(self) -> None:
        if self.up_axis is None:
            force_setattr(self, "up_axis", "z" if self.driver == "ros2" else "y")
        check_options(self.options)
        if self.driver.lower() in ("natnet", "natnetclient"):
            force_setattr(self, "driver", self.driver.lower())


class Placement(Section, frozen=True):
    """A frame with x ahead and z up, placed in its parent. Positive pitch looks down."""

    position: Vector = (0.0, 0.0, 0.0)
    yaw: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0

    def pose(self) -> Pose:
        """This placement as a pose."""
        return Pose(self.position, from_angles(self.yaw, self.pitch, self.roll))

    def optical(self) -> Pose:
        """The optical frame of a camera placed like this."""
        return self.pose() @ OPTICAL


class CarSize(Section, frozen=True):
    """The box around a car, which stands on the floor."""

    length: Positive = 0.33
    width: Positive = 0.15
    height: Positive = 0.12
    overhang: NonNegative = 0.08  # from the rear axle back to the tail


class Drive(Section, frozen=True):
    """A drive board on a serial port, or a plug-in that needs none."""

    driver: str
    port: str = ""
    baud: Count | None = None  # the driver's usual rate when left out
    min_voltage: NonNegative = 6.6  # a two-cell lithium battery at 3.3 V a cell
    options: Options = {}  # the driver's own settings, such as a VESC's gains

    def __post_init__(self) -> None:
        check_options(self.options)


class Imu(Section, frozen=True):
    """An IMU on a serial port, or a plug-in that needs none."""

    driver: str
    port: str = ""
    baud: Count | None = None
    yaw_sign: Literal[1, -1] | None = None  # -1 if its yaw falls in a left turn; the driver's when left out
    options: Options = {}

    def __post_init__(self) -> None:
        check_options(self.options)
        if self.yaw_sign is None:
            force_setattr(self, "yaw_sign", -1 if self.driver in CLOCKWISE_IMUS else 1)


class Sensor(Section, frozen=True):
    """A sensor that gives ready measurements, in place of a camera."""

    kind: str  # range, or a plug-in
    position: Vector | None = None  # in the world
    rate: Annotated[int, Meta(gt=0, le=120)] = 40  # measurements a second, on `virtual` and `bench`
    options: Options = {}

    def __post_init__(self) -> None:
        check_options(self.options)
        if self.kind == "range" and self.position is None:
            raise ValueError("a range sensor needs `position`, such as [2, 1.5, 0.5]")


class Camera(Section, frozen=True):
    """A depth camera and where it is."""

    driver: Literal["realsense"] = "realsense"
    serial: str | int | None = None  # needed when the device has several cameras
    recording: str | None = None  # play this RealSense file instead of a live camera
    width: Count = 848
    height: Count = 480
    fps: Count = 30
    pose: Placement | None = None  # an RSU's, in the world
    mount: Placement | None = None  # a vehicle's, from the middle of its rear axle
    calibration: str | None = None  # a measured pose or mount, which takes the place of those two
    intrinsics: str | None = None  # a ROS or OpenCV camera file, in place of the factory values


class Detector(Section, frozen=True):
    """The network that finds cars in colour images."""

    driver: Literal["ultralytics", "onnx"] = "ultralytics"
    weights: str = "models/cars.pt"
    min_confidence: Share = 0.25
    classes: list[int] | None = None  # the class numbers that are cars; all when left out
    image_size: Count | None = None  # the network's input size; the weights' own when left out


class VirtualCamera(Section, frozen=True):
    """How a camera behaves on the `virtual` and `bench` backends."""

    mode: Literal["geometric", "rendered"] = "geometric"
    latency: NonNegative = 0.07  # from exposure to the detections' arrival
    stamp_delay: float = 0.0  # how much later than the exposure the camera stamps a frame
    correlation_time: NonNegative = 0.0  # of the position error; 0 makes every frame independent
    range: Positive = 4.0
    true_pose: Placement | None = None  # where it really is, when that differs from what the lab believes


class VirtualCar(Section, frozen=True):
    """How a car falls short of its commands on the `virtual` and `bench` backends."""

    steering_trim: Annotated[float, Meta(ge=-0.5, le=0.5)] = 0.0  # it steers gain × command + trim
    steering_gain: Annotated[float, Meta(ge=-2, le=2)] = 1.0  # 0 is a servo that is off
    speed_gain: Annotated[float, Meta(ge=-5, le=5)] = (
        1.0  # as from a wrong wheel size: its encoder errs alike
    )
    dead_band: NonNegative = 0.0  # it stands when told to go slower than this
    imu_reversed: bool = False
    dead_time: Annotated[float, Meta(ge=0, le=1)] = 0.0  # before the motor and the servo begin to answer
    braking: Positive = 4.0
    firmware: tuple[int, int] = (5, 2)  # of a VESC


class Virtual(Section, frozen=True):
    """A device's stand-in on the `virtual` and `bench` backends. No agent logic reads this."""

    parked: Vector | None = None  # x, y and heading of a car that has no path in a run
    camera: VirtualCamera = field(default_factory=VirtualCamera)
    car: VirtualCar = field(default_factory=VirtualCar)
    shape: Shape = "box"  # what virtual cameras see inside a car's `size`


class Device(Section, frozen=True):
    """One computer in the lab, with what is attached to it."""

    role: Literal["target", "rsu", "vehicle"]
    platform: Literal["raspberry-pi-4", "jetson-orin-nx", "linux"] = "linux"
    host: str | None = None
    ssh: Ssh = field(default_factory=Ssh)
    packages: list[str] = []  # more pip requirements, such as a package that adds a drive board
    environment: dict[str, str | int] = {}  # variables for its agent, on its own host
    ros: Ros | None = None
    rigid_body: str | int | None = None  # its name or id in Motive
    rear_axle: Placement = field(default_factory=Placement)  # in the rigid body's frame, z up
    wheelbase: Positive = 0.17
    size: CarSize = field(default_factory=CarSize)
    max_speed: Positive = 2.0
    max_steering: Annotated[float, Meta(gt=0, lt=1.5)] = 0.7
    kinematics: Literal["ackermann", "differential"] = "ackermann"
    max_turn_rate: Positive = 3.0  # of a differential car, which is commanded by that and not by an angle
    braking: Positive = 3.0  # the deceleration that the guard counts on
    calibration: str | None = None  # a car's file from `calibration.car`
    drive: Drive | None = None
    imu: Imu | None = None
    camera: Camera | None = None
    detector: Detector | None = None
    sensor: Sensor | None = None
    cost: NonNegative = 1.0  # of one measurement
    variance: Positive = 0.0015  # of a measurement at confidence 1, on each of x and y
    virtual: Virtual = field(default_factory=Virtual)

    def __post_init__(self) -> None:
        problems = []
        if self.role != "rsu" and self.rigid_body is None:
            problems.append(f"a {self.role} needs `rigid_body`, its name or id in Motive")
        if self.role == "target" and self.drive is None:
            problems.append("a target needs `drive`, such as {driver: kmc, port: /dev/ttyKMC}")
        if self.role == "rsu" and not self.sells:
            problems.append(
                "an rsu needs `camera`, such as {pose: {position: [0, 2, 1], yaw: -1.57}}, or a `sensor`"
            )
        if self.sensor is not None and (self.camera is not None or self.role == "target"):
            problems.append("a `sensor` goes on an rsu or a vehicle, in place of a `camera`")
        elif self.sensor is not None and self.sensor.kind == "range" and self.role != "rsu":
            problems.append("a range sensor stands at its `position`, so it goes on an rsu")
        if self.role == "rsu" and (self.drive or self.imu):
            problems.append("an rsu does not move: remove `drive` and `imu`, or make it a vehicle")
        if self.calibration is not None and self.drive is None:
            problems.append("`calibration` here is for a car with a `drive`; a camera's goes under `camera`")
        if self.role == "target" and self.camera is not None:
            problems.append("a target never learns its true pose, so it can have no `camera`; use a vehicle")
        elif self.camera is not None:
            key, other = ("pose", "mount") if self.role == "rsu" else ("mount", "pose")
            if getattr(self.camera, other) is not None:
                problems.append(f"with role {self.role}, a camera has a `{key}`, not a `{other}`")
            elif getattr(self.camera, key) is None and self.camera.calibration is None:
                problems.append(f"its camera needs `{key}` or a `calibration` file")
        if problems:
            raise ValueError("; ".join(problems))

    @property
    def sells(self) -> bool:
        """Whether it offers measurements."""
        return self.camera is not None or self.sensor is not None

    @property
    def is_differential(self) -> bool:
        """Whether it can turn on the spot. The `steering` of its commands is then a turn rate."""
        return self.kinematics == "differential"

    @property
    def steering_limit(self) -> float:
        """The largest `steering` that it may be commanded."""
        return self.max_turn_rate if self.is_differential else self.max_steering

    def turn_rate(self, speed: float, steering: float) -> float:
        """How fast a command turns it."""
        return steering if self.kinematics == "differential" else speed * math.tan(steering) / self.wheelbase

    def moves(self, speed: float, steering: float) -> bool:
        """Whether a command sets it in motion."""
        return bool(speed or (steering and self.is_differential))

    def clamped(self, speed: float, steering: float) -> tuple[float, float] | None:
        """A command within its limits. One that is not finite gives None, which means stop."""
        if not (math.isfinite(speed) and math.isfinite(steering)):
            return None
        return within(speed, self.max_speed), within(steering, self.steering_limit)


class Inventory(Section, frozen=True):
    """The whole lab."""

    version: Literal[1] = 1
    backend: Backend = "virtual"
    arena: Arena = field(default_factory=Arena)
    safety: Safety = field(default_factory=Safety)
    hub: Hub = field(default_factory=Hub)
    ssh: Ssh = field(default_factory=Ssh)
    ros: Ros | None = None
    optitrack: OptiTrack = field(default_factory=OptiTrack)
    noise: str | None = None  # figures from `calibration.noise`, for the robust estimator
    devices: dict[str, Device] = {}
