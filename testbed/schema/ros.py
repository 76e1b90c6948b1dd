"""`driver: ros2` in an inventory: each driver's options, the profiles, and the topics that follow."""

import re
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct

from testbed.schema.inventory import Device, NonNegative, OptiTrack, Ros, Section
from testbed.schema.plugins import Options

DRIVER = "ros2"
KAIST_DOMAIN = 100  # its simulator's, which has every car's topics; car N's own domain is N
TF = "tf2_msgs/msg/TFMessage"
RANGE = "sensor_msgs/msg/Range"
ODOMETRY = "nav_msgs/msg/Odometry"
_NAME = re.compile(r"(/[A-Za-z_]\w*)+", re.ASCII)


def _pose(position: str, rotation: str) -> list[str]:
    return [*(f"{position}.{axis}" for axis in "xyz"), *(f"{rotation}.{axis}" for axis in "xyzw")]


# The fields that are read of each type.
_COVERED = _pose("pose.pose.position", "pose.pose.orientation")
_TRANSFORM = _pose("transform.translation", "transform.rotation")
POSES = {
    "geometry_msgs/msg/PoseStamped": _pose("pose.position", "pose.orientation"),
    "geometry_msgs/msg/PoseWithCovarianceStamped": _COVERED,
    "geometry_msgs/msg/TransformStamped": _TRANSFORM,
    ODOMETRY: _COVERED,
}
TRANSFORMS = {TF: ["child_frame_id", "header.frame_id", *_TRANSFORM]}
SPEEDS = {ODOMETRY: ["twist.twist.linear.x"]}
YAWS = {"sensor_msgs/msg/Imu": [*(f"orientation.{axis}" for axis in "xyzw"), "orientation_covariance"]}
MEASUREMENTS = {
    "geometry_msgs/msg/PoseWithCovarianceStamped": [*_COVERED, "pose.covariance"],
    ODOMETRY: [*_COVERED, "pose.covariance"],
    RANGE: ["range", "min_range", "max_range", "variance"],
}
# The fields that take a command's speed, and its angle or turn rate.
COMMANDS = {
    "ackermann_msgs/msg/AckermannDriveStamped": ["drive.speed", "drive.steering_angle"],
    "geometry_msgs/msg/Twist": ["linear.x", "angular.z"],
    "geometry_msgs/msg/TwistStamped": ["twist.linear.x", "twist.angular.z"],
    "geometry_msgs/msg/Accel": ["linear.x", "angular.z"],
}


class Topic(Struct, frozen=True):
    """What a bridge is asked to open. Of several `types`, it takes the one that the topic has."""

    name: str
    key: str  # in the inventory
    types: dict[str, list[str]]
    use: Literal["stream", "occasional", "latched", "command", "output"] = "stream"
    frames: list[str] = []  # that a topic of transforms must have


class Stamped(Section, frozen=True):
    """Where a driver's readings come from, and how their stamps become our time."""

    topic: str
    stamps: Literal["estimated", "synchronized", "arrival"] = "estimated"
    latency: NonNegative = 0.0  # of the least delayed message, which no estimate can find


class PoseOptions(Stamped, frozen=True):
    """`topic` has {body} in it, or is one of transforms."""

    bodies: list[str] = []  # the inventory's, when left out

    def topics(self) -> list[Topic]:
        """One for each body, in order; or those of the moving and the static transforms."""
        key = "optitrack.options.topic"
        if self.topic.endswith("/tf"):
            static = Topic(f"{self.topic}_static", key, TRANSFORMS, "latched")
            return [Topic(self.topic, key, TRANSFORMS, frames=self.bodies), static]
        if "{body}" not in self.topic and len(self.bodies) > 1:
            raise ValueError("with several cars, `topic` is /tf, or has {body} for each `rigid_body`")
        key += "` or `rigid_body" * ("{body}" in self.topic)
        return [Topic(self.topic.replace("{body}", body), key, POSES) for body in self.bodies]


class DriveOptions(Stamped, frozen=True):
    """`topic` takes the commands. `pose` is the sign of life of a car that has no `odometry`."""

    type: Literal["AckermannDriveStamped", "Twist", "TwistStamped", "Accel"] = "AckermannDriveStamped"
    odometry: str | None = None
    pose: str | None = None
    speed_sign: Literal[1, -1] = 1

    def topics(self) -> list[Topic]:
        """That of the commands, and that of the sign of life."""
        types = {name: fields for name, fields in COMMANDS.items() if name.endswith(f"/{self.type}")}
        commands = Topic(self.topic, "drive.options.topic", types, "command")
        if self.odometry:
            return [commands, Topic(self.odometry, "drive.options.odometry", SPEEDS)]
        if self.pose:
            return [commands, Topic(self.pose, "drive.options.pose", {name: [] for name in POSES})]
        raise ValueError(
            "give `odometry`, the topic with the car's speed, or if it has none, its `pose` topic"
        )


class ImuOptions(Stamped, frozen=True):
    """An IMU's."""

    def topics(self) -> list[Topic]:
        """Its one."""
        return [Topic(self.topic, "imu.options.topic", YAWS)]


class SensorOptions(Stamped, frozen=True):
    """A provider's. With a `position` in the inventory, it measures ranges from there."""

    vehicle: str | None = None  # the car that it measures; the run's only target when left out
    heading: bool = False  # whether a pose's heading is offered too

    def topics(self, ranges: bool) -> list[Topic]:
        """Its one, which is silent while no car is in view."""
        types = {name: fields for name, fields in MEASUREMENTS.items() if (name == RANGE) == ranges}
        return [Topic(self.topic, "sensor.options.topic", types, "occasional")]


Own = TypeVar("Own", bound=Stamped)
OPTIONS: dict[str, type[Stamped]] = {
    "optitrack": PoseOptions,
    "drive": DriveOptions,
    "imu": ImuOptions,
    "sensor": SensorOptions,
}


def domain_of(ros: Ros) -> int | None:
    """None leaves it to ROS_DOMAIN_ID."""
    return KAIST_DOMAIN if ros.domain is None and ros.profile == "kaist" else ros.domain


def _profile(ros: Ros) -> dict[type[Stamped], Options]:
    if ros.profile == "f1tenth":
        return {
            PoseOptions: {"topic": "/vrpn_mocap/{body}/pose"},
            DriveOptions: {"topic": "/drive", "odometry": "/odom"},
            ImuOptions: {"topic": "/sensors/imu/raw"},
        }
    if ros.profile == "kaist":
        shared = domain_of(ros) == KAIST_DOMAIN
        topic, pose = ("/{body}_accel", "/{body}") if shared else ("/Accel", "/Ego_pose")
        return {PoseOptions: {"topic": pose}, DriveOptions: {"topic": topic, "type": "Accel", "pose": pose}}
    return {}


def options_of(kind: type[Own], typed: Options, ros: Ros | None, body: str | int | None = None) -> Own:
    """A driver's options over its profile's, with {body} filled in. Raises `ValueError` for a mistake."""
    options: dict[str, Any] = _profile(ros or Ros()).get(kind, {}) | typed
    if unknown := [key for key in options if key not in kind.__struct_fields__]:
        raise ValueError(f"`ros2` has no option `{unknown[0]}`; it has {', '.join(kind.__struct_fields__)}")
    if "topic" not in options:
        raise ValueError("give `topic`" + ", or a `ros.profile` that has one" * (kind is not SensorOptions))
    if typed.get("pose") and "odometry" not in typed:
        options.pop("odometry", None)
    for key in ("topic", "odometry", "pose") if body is not None else ():
        if isinstance(options.get(key), str):
            options[key] = options[key].replace("{body}", str(body))
    try:
        return msgspec.convert(options, kind)
    except msgspec.ValidationError as error:
        raise ValueError(str(error).replace("$.", "")) from None


def parts_of(owner: Device | OptiTrack) -> dict[str, Options]:
    """The options of each of its drivers that is `ros2`, by the driver's key."""
    if isinstance(owner, OptiTrack):
        return {"optitrack": owner.options} if owner.driver == DRIVER else {}
    boards = {"drive": owner.drive, "imu": owner.imu}
    parts = {key: board.options for key, board in boards.items() if board and board.driver == DRIVER}
    return parts | ({"sensor": owner.sensor.options} if owner.sensor and owner.sensor.kind == DRIVER else {})


def topics_of(owner: Device | OptiTrack, part: str) -> list[Topic]:
    """Those of one of `parts_of`. Raises `ValueError` for a mistake."""
    device = owner if isinstance(owner, Device) else None
    body = device.rigid_body if device else None
    options: Any = options_of(OPTIONS[part], parts_of(owner)[part], owner.ros, body)
    ranges = [device.sensor.position is not None] if device and device.sensor and part == "sensor" else []
    topics: list[Topic] = options.topics(*ranges)
    for topic in topics:
        if not _NAME.fullmatch(topic.name):
            raise ValueError(
                f"ROS allows no topic {topic.name!r}: begin it with /, and each part with a letter, "
                "followed by letters, digits and _"
            )
    if part == "drive" and device and device.is_differential and options.type == "AckermannDriveStamped":
        raise ValueError("a differential car is told a turn rate, so give `type: Twist`")
    return topics


def ros_name(name: str) -> str:
    """A device's name as ROS allows it in a topic."""
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    return stem if stem[:1].isalpha() else f"device_{stem}".rstrip("_")
