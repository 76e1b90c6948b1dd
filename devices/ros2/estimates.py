"""Publishes a target's estimate and bounds for the lab's own nodes, on an exported bag's topics."""

from typing import Any

from devices.ros2.link import Link
from testbed.geometry import from_angles
from testbed.recording.record_kinds import Estimate
from testbed.schema.inventory import Ros
from testbed.schema.ros import ODOMETRY, Topic, ros_name

VECTOR = "geometry_msgs/msg/Vector3Stamped"
ROWS = (0, 1, 5)  # x, y and yaw, in ROS's covariances


class Estimates:
    """One car's."""

    def __init__(self, name: str, ros: Ros) -> None:
        self.link, self._name = Link.shared(ros), ros_name(name)
        self._frame = {"header.frame_id": ros.frame or ("world" if ros.profile else "map")}
        self._estimate, self._certified, self._requested = (
            self.link.open(Topic(f"/{self._name}/{topic}", "ros", {kind: []}, "output"))
            for topic, kind in (("estimate", ODOMETRY), ("certified", VECTOR), ("requested", VECTOR))
        )

    def publish(self, estimate: Estimate, age: float) -> None:
        """`age` is how long ago its step was."""
        (x, y, heading, speed), P = estimate.state, estimate.covariance
        covariance = [0.0] * 36
        for i, row in enumerate(ROWS):
            for j, column in enumerate(ROWS):
                covariance[6 * row + column] = float(P[i][j])
        fields: dict[str, Any] = {
            "child_frame_id": f"{self._name}/base_link",
            "pose.covariance": covariance,
            "twist.twist.linear.x": float(speed),
            "twist.covariance": [float(P[3][3])] + [0.0] * 35,
            **_axes("pose.pose.position", (x, y)),
            **_axes("pose.pose.orientation", from_angles(heading)),
        }
        self._estimate.send(self._frame | fields, age)
        for channel, box in ((self._certified, estimate.certified), (self._requested, estimate.requested)):
            if box is not None:
                channel.send(self._frame | _axes("vector", box[:3]), age)


def _axes(field: str, values: Any) -> dict[str, Any]:
    return {f"{field}.{axis}": float(value) for axis, value in zip("xyzw", values, strict=False)}
