"""An IMU on a ROS 2 topic, and a provider that offers the poses or ranges on one."""

import math
from random import Random
from typing import Any

from devices.readings import ImuReading, Observation, Scene
from devices.ros2.source import Source, rotation, sane
from testbed.geometry import Pose, Vector, wrap
from testbed.plugins import Context
from testbed.schema.inventory import Device
from testbed.schema.ros import ImuOptions, SensorOptions, options_of

FINEST = 1e-6  # the least variance that the SMC takes
COVARIANCE_ROWS = (0, 1, 5)  # x, y and yaw, of ROS's six


class RosImu(Source):
    """The IMU `ros2`."""

    def __init__(self, device: Device, context: Context, **typed: Any) -> None:
        super().__init__(device, "imu", options_of(ImuOptions, typed, device.ros, device.rigid_body), context)
        self._unoriented = False

    @property
    def problem(self) -> str | None:
        name = self.channels[0].topic.name
        fix = "Name the topic of a filter such as imu_filter_madgwick, or remove `imu`."
        return super().problem or (f"{name} has no orientation. {fix}" if self._unoriented else None)

    def poll(self, now: float) -> list[ImuReading]:
        """The yaw of each orientation. ROS marks one that is not known by a covariance of -1."""
        self.pump(now)
        readings = []
        for captured, _, fields in self.readings(self.channels[0]):
            turn = None if fields[4][0] == -1 else rotation(fields[:4])
            self._unoriented = turn is None
            readings += [ImuReading(captured, Pose(quaternion=turn).yaw)] if turn else []
        return readings


class RosSensor:
    """The sensor `ros2`. On `virtual` and `bench` it starts no bridge, and measures the truth with noise."""

    def __init__(self, device: Device, context: Context, **typed: Any) -> None:
        assert device.sensor is not None
        self._device, self._context, self._anchor = device, context, device.sensor.position
        self._options = options_of(SensorOptions, typed, device.ros, device.rigid_body)
        self._random, self._unusable = Random(context.seed), False
        self._source: Source | None = None

    @property
    def channels(self) -> list[Any]:
        """Its topic, once that is open."""
        return self._source.channels if self._source else []

    @property
    def problem(self) -> str | None:
        """Why nothing is offered, with the fix."""
        if self._unusable and self._anchor is None:
            return (
                f"{self._options.topic} has a pose that is not finite, or a covariance that is not positive "
                "definite. Correct its node; a covariance of all zeros stands for the device's `variance`."
            )
        return self._source.problem if self._source else None

    def poll(self, now: float) -> list[Observation]:
        """The newest measurement, which supersedes any others."""
        self._source = self._source or Source(self._device, "sensor", self._options, self._context)
        self._source.pump(now)
        seen = []
        for captured, _, fields in self._source.readings(self._source.channels[0]):
            if self._anchor is None:
                one = pose_observation(captured, fields, self._options, self._device.variance)
            else:
                one = range_observation(captured, fields, self._options, self._device.variance, self._anchor)
            self._unusable = one is None
            seen += [one] if one else []
        return seen[-1:]

    def sense(self, scene: Scene) -> list[Observation]:
        """Every car, or its `vehicle`, with the device's `variance`."""
        seen, variance = [], self._device.variance
        for car, pose in scene.cars.items():
            (x, y, _), anchor = pose.position, self._anchor
            true = (
                [math.dist(anchor, (x, y, 0.0))] if anchor else [x, y, pose.yaw][: 2 + self._options.heading]
            )
            if self._options.vehicle in (None, car):
                measured, size = [self._random.gauss(one, math.sqrt(variance)) for one in true], len(true)
                rows = [] if anchor else _diagonal(size, 4, 1.0)
                seen.append(
                    Observation(scene.captured, car, measured, _diagonal(size, size, variance), rows, anchor)
                )
        return seen

    def close(self) -> None:
        """Let go of the bridge."""
        if self._source is not None:
            self._source.close()


def pose_observation(
    captured: float, fields: list[Any], options: SensorOptions, variance: float
) -> Observation | None:
    """x and y, and the heading if asked for, with their part of the covariance. None if that is unusable."""
    import numpy as np

    y, turn = fields[:2], rotation(fields[3:7]) if options.heading else None
    y += [wrap(Pose(quaternion=turn).yaw)] if turn else []
    rows = COVARIANCE_ROWS[: len(y)]
    V = np.reshape(fields[7], (6, 6))[np.ix_(rows, rows)]
    if not sane(*y, *V.flat):
        return None
    V = (V + V.T) / 2 + np.diag([0.0 if V[row].any() else variance for row in range(len(y))])
    if (least := np.linalg.eigvalsh(V)[0]) <= 0:
        return None
    V += max(0.0, 2 * FINEST - least) * np.eye(len(y))
    return Observation(captured, options.vehicle, y, V.tolist(), _diagonal(len(y), 4, 1.0))


def range_observation(
    captured: float, fields: list[Any], options: SensorOptions, variance: float, anchor: Vector
) -> Observation | None:
    """None for no echo, which ROS gives as a range outside the limits. Types before Iron have no variance."""
    distance, least, most, own = fields
    if not (sane(distance) and distance > 0 and (least <= distance <= most or not most)):
        return None
    variance = max(own, 2 * FINEST) if own and own > 0 and sane(own) else variance
    return Observation(captured, options.vehicle, [distance], [[variance]], anchor=anchor)


def _diagonal(rows: int, columns: int, value: float) -> list[list[float]]:
    return [[value * (row == column) for column in range(columns)] for row in range(rows)]
