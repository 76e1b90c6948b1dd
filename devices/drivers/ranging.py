"""The built-in `range` sensor: a virtual anchor, such as a UWB beacon, that measures its distance to cars."""

import math
from random import Random

from devices.readings import Observation, Scene
from testbed.plugins import Context
from testbed.schema.inventory import Device


class Range:
    """Its error is white, of the device's `variance`, plus a `bias` that nobody is told of."""

    def __init__(self, device: Device, context: Context, reach: float = math.inf, bias: float = 0.0) -> None:
        assert device.sensor is not None and device.sensor.position is not None
        self._anchor, self._variance = device.sensor.position, device.variance
        self._reach, self._bias, self._random = float(reach), float(bias), Random(context.seed)

    def sense(self, scene: Scene) -> list[Observation]:
        """The distance to the middle of each car's rear axle, on the floor."""
        seen = []
        for car, pose in scene.cars.items():
            distance = math.dist(self._anchor, (*pose.position[:2], 0.0))
            measured = self._random.gauss(distance + self._bias, math.sqrt(self._variance))
            if distance <= self._reach:
                seen.append(
                    Observation(scene.captured, car, [measured], [[self._variance]], anchor=self._anchor)
                )
        return seen
