"""Standard ROS 2 messages, as Humble defines them; later distributions have kept these types as they were."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_typestore

from testbed.geometry import Pose
from testbed.schema.ros import ros_name

STORE = get_typestore(Stores.ROS2_HUMBLE)
WORLD = "map"
CUBE, LINE_STRIP, LINE_LIST, TEXT = 1, 4, 5, 9  # kinds of marker

Message = Any


def new(kind: str, **values: Any) -> Message:
    """A message of a kind such as `std_msgs/Header`, with zero in each field that is not given."""
    name = kind if "/msg/" in kind else kind.replace("/", "/msg/")
    fields = STORE.fielddefs[name][1]
    return STORE.types[name](**{key: _zero(*form) for key, form in fields if key not in values}, **values)


def _zero(node: Nodetype, detail: Any) -> Any:
    if node == Nodetype.NAME:
        return new(detail)
    if node == Nodetype.BASE:
        return {"string": "", "bool": False}.get(detail[0], 0)
    (inner, base), size = detail
    numbers = inner == Nodetype.BASE and base[0] != "string"
    return np.zeros(size if node == Nodetype.ARRAY else 0, base[0]) if numbers else []


def geometry(kind: str, values: Iterable[float]) -> Message:
    """A `Point`, `Vector3` or `Quaternion`."""
    return STORE.types[f"geometry_msgs/msg/{kind}"](*values)


def header(stamp: int, frame: str = WORLD) -> Message:
    """`stamp` is in nanoseconds."""
    time = STORE.types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
    return new("std_msgs/Header", stamp=time, frame_id=frame)


def pose(place: Pose) -> Message:
    """A pose."""
    position, turn = geometry("Point", place.position), geometry("Quaternion", place.quaternion)
    return new("geometry_msgs/Pose", position=position, orientation=turn)


def transforms(stamp: int, links: Iterable[tuple[str, str, Pose]]) -> Message:
    """Each parent frame, child frame, and the child's pose in the parent."""
    stamped = []
    for parent, child, place in links:
        shift, turn = geometry("Vector3", place.position), geometry("Quaternion", place.quaternion)
        link = new("geometry_msgs/Transform", translation=shift, rotation=turn)
        fields = {"header": header(stamp, parent), "child_frame_id": child, "transform": link}
        stamped.append(new("geometry_msgs/TransformStamped", **fields))
    return new("tf2_msgs/TFMessage", transforms=stamped)


def marker(
    name: str,
    kind: int,
    size: Sequence[float],
    colour: str,
    *,
    frame: str = WORLD,
    opacity: float = 1.0,
    at: tuple[float, float, float] = (0.0, 0.0, 0.0),
    points: Iterable[Sequence[float]] = (),
    **more: Any,
) -> Message:
    """A shape that moves with its frame. `colour` is #rrggbb, and `markers` gives it its stamp."""
    red, green, blue = (value / 255 for value in bytes.fromhex(colour[1:]))
    return new(
        "visualization_msgs/Marker",
        header=header(0, frame),
        ns=name,
        type=kind,
        pose=pose(Pose(at)),
        scale=geometry("Vector3", size),
        color=new("std_msgs/ColorRGBA", r=red, g=green, b=blue, a=opacity),
        frame_locked=True,
        points=[geometry("Point", point) for point in points],
        **more,
    )


def markers(stamp: int, shapes: list[Message]) -> Message:
    """These shapes, stamped."""
    for shape in shapes:
        shape.header = header(stamp, shape.header.frame_id)
    return new("visualization_msgs/MarkerArray", markers=shapes)


def ros_names(names: Iterable[str]) -> dict[str, str]:
    """For each name a different one that ROS allows in a topic, and the same one if it does."""
    allowed: dict[str, str] = {}
    for name in sorted(set(names), key=lambda name: (ros_name(name) != name, name)):
        stem = choice = ros_name(name)
        number = 1
        while choice in allowed.values():
            choice = f"{stem}_{(number := number + 1)}"
        allowed[name] = choice
    return allowed
