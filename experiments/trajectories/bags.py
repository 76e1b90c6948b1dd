"""A bag's topic as a table, with the columns that a CSV file of the same readings would have.

Messages are known by their fields, not their type's name, so that a lab's own types of the usual form work.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from experiments.trajectories.bag_file import Bag, open_bag
from experiments.trajectories.stamps import on_one_clock, seconds
from experiments.trajectories.transforms import frame_rows
from testbed.errors import InputError
from testbed.files import Table
from testbed.files.cells import Heading

Kind = Literal["poses", "odometry", "turn rates", "ranges"]
Row = tuple[float, ...]

COLUMNS: dict[Kind, tuple[str, ...]] = {
    "poses": ("time", "x", "y", "z", "qx", "qy", "qz", "qw"),
    "odometry": ("time", "speed", "turn_rate"),
    "turn rates": ("time", "turn_rate"),
    "ranges": ("time", "range"),
}
_NO_TURN = (math.nan,) * 4
_EQUATOR, _ECCENTRICITY2 = 6_378_137.0, 6.694_379_990_14e-3  # WGS 84


def read_topic(path: str | Path, topic: str | None, kind: Kind, definitions: Sequence[Path] = ()) -> Table:
    """A row for each message, in the `COLUMNS` of this kind and in SI units; NaN where it has no reading.

    Time is the header's stamp, or the time of recording for a topic that has none. With no `topic`, the bag's
    only one of this kind is read. `/tf:FRAME` is that frame in the root of its tree. `definitions` are `.msg`
    files, for types that the bag does not define.
    """
    name, _, frame = (topic or "").partition(":")
    with open_bag(path, definitions) as bag:
        name = bag.find(name or _only_topic(bag, kind))
        fields = bag.fields(name) or set()
        if not any(needed <= fields for needed in _FIELDS[kind]):
            raise InputError(f"{path}: {name} is a {bag.types[name]}, which gives no {kind}. {bag.listing()}")
        if frame and "transforms" not in fields:
            raise InputError(
                f"{path}: {name} holds no transforms, so it has no frame `{frame}`; leave that out."
            )
        try:
            rows = (
                frame_rows(bag, name, frame) if "transforms" in fields else _rows(bag, name, _READERS[kind])
            )
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"{path}: {name} is a {bag.types[name]}, whose {kind} are in no known form. {bag.listing()}"
            ) from None
        if not len(rows):
            raise InputError(f"{path}: {name} has no messages. {bag.listing()}")
    values = np.where(np.isfinite(rows), rows, np.nan)
    if kind == "poses" and "latitude" in fields:
        values[:, 1:4] = _east_north_up(values[:, 1:4])
    if kind == "turn rates":
        values = _about_the_vertical(values)
    return Table(f"{path} {name}", [Heading(title, title) for title in COLUMNS[kind]], values)


def _only_topic(bag: Bag, kind: Kind) -> str:
    """Transforms and GPS fixes count only in a bag with no other poses, and an undefined type last."""
    fields = {topic: bag.fields(topic) for topic in bag.types if topic != "/tf_static"}
    fitting = [topic for topic, own in fields.items() if own and any(need <= own for need in _FIELDS[kind])]
    plain = [topic for topic in fitting if not {"transforms", "latitude"} & (fields[topic] or set())]
    choices = plain or fitting or [topic for topic, own in fields.items() if own is None][:1]
    if len(choices) == 1:
        return choices[0]
    if choices:
        raise InputError(
            f"{bag.name}: several topics have {kind}; name one of {', '.join(choices)}. {bag.listing()}"
        )
    raise InputError(f"{bag.name}: no topic has {kind}. {bag.listing()}")


def _rows(bag: Bag, topic: str, read: Callable[[Any], Row]) -> Any:
    rows, times = [], []
    for recorded, message in bag.messages(topic):
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        times.append((seconds(stamp) if stamp else 0.0, recorded))
        rows.append(read(message))
    return np.column_stack([on_one_clock(times), np.array(rows, dtype=float)])


def _inside(message: Any, *names: str) -> Any:
    """What is left once the stamps and covariances around it are peeled off."""
    while name := next((name for name in names if hasattr(message, name)), None):
        message = getattr(message, name)
    return message


def _pose(message: Any) -> Row:
    if hasattr(message, "latitude"):
        lost = message.status.status < 0 if hasattr(message, "status") else False
        place = (message.latitude, message.longitude, message.altitude)
        return (*((math.nan,) * 3 if lost else place), *_NO_TURN)
    if hasattr(message, "x_trans"):  # vicon_receiver's, in millimetres, and all zero while hidden
        place = (message.x_trans / 1000, message.y_trans / 1000, message.z_trans / 1000)
        return (
            *(place if any(place) else (math.nan,) * 3),
            message.x_rot,
            message.y_rot,
            message.z_rot,
            message.w,
        )
    pose = _inside(message, "pose", "transform")
    if hasattr(pose, "theta"):
        return (pose.x, pose.y, 0.0, *_yawed(pose.theta))
    point = _inside(pose, "position", "translation", "point")
    if (turn := getattr(pose, "orientation", getattr(pose, "rotation", None))) is None:
        return (point.x, point.y, point.z, *_NO_TURN)
    angles = turn.w == 1 and abs(turn.x - math.pi / 2) < 0.01  # KAIST's simulator writes (1.57, 0, yaw, 1)
    return (point.x, point.y, point.z, *(_yawed(turn.z) if angles else (turn.x, turn.y, turn.z, turn.w)))


def _yawed(yaw: float) -> Row:
    return (0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2)) if math.isfinite(yaw) else _NO_TURN


def _twist(message: Any) -> Row:
    twist = _inside(message, "twist")
    return (twist.linear.x, twist.angular.z)


def _imu(message: Any) -> Row:
    rate, force = message.angular_velocity, message.linear_acceleration
    given = getattr(message, "angular_velocity_covariance", [0])[0] != -1  # ROS's mark for "has no gyro"
    return (*((rate.x, rate.y, rate.z) if given else (math.nan,) * 3), force.x, force.y, force.z)


def _about_the_vertical(rows: Any) -> Any:
    """An IMU may lie on any side: up is the axis that feels most of gravity, or z if none feels any."""
    force = np.nansum(rows[:, 4:], axis=0)
    axis = int(np.abs(force).argmax()) if force.any() else 2
    return np.column_stack([rows[:, 0], rows[:, 1 + axis] * (-1 if force[axis] < 0 else 1)])


def _range(message: Any) -> Row:
    """ROS reports no echo as a value outside the sensor's limits. A driver may leave both limits at zero."""
    least, most = getattr(message, "min_range", 0.0), getattr(message, "max_range", 0.0) or math.inf
    return (message.range if least <= message.range <= most else math.nan,)


def _east_north_up(fixes: Any) -> Any:
    """Latitudes, longitudes and heights as metres from the first fix, on the plane that touches it."""
    latitude, longitude, height = np.radians(fixes[:, 0]), np.radians(fixes[:, 1]), np.nan_to_num(fixes[:, 2])
    first = int(np.isfinite(latitude + longitude).argmax())
    radius = _EQUATOR / np.sqrt(1 - _ECCENTRICITY2 * np.sin(latitude) ** 2)
    around = (radius + height) * np.cos(latitude) * np.exp(1j * (longitude - longitude[first]))
    meridian = around.real + 1j * (radius * (1 - _ECCENTRICITY2) + height) * np.sin(latitude)
    local = (meridian - meridian[first]) * np.exp(-1j * latitude[first])
    return np.column_stack([around.imag, local.imag, local.real])


_READERS: dict[Kind, Callable[[Any], Row]] = {
    "poses": _pose,
    "odometry": _twist,
    "turn rates": _imu,
    "ranges": _range,
}
_FIELDS: dict[Kind, list[set[str]]] = {  # a type is of the kind if it has all the fields of one set
    "poses": [
        *({name} for name in ("pose", "transform", "transforms", "point", "x_trans", "latitude")),
        *({"position", "orientation"}, {"translation", "rotation"}, {"x", "y"}),
    ],
    "odometry": [{"twist"}, {"linear", "angular"}],
    "turn rates": [{"angular_velocity", "linear_acceleration"}],
    "ranges": [{"range"}],
}
