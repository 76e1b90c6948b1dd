"""A virtual roadside radar: exact in range, and vague across its beam. In the inventory:

radar1: {role: rsu, cost: 0.5, sensor: {kind: "examples/radar.py:Radar", position: [0, 2.5, 0.3]}}
"""

import math

import numpy as np

from devices.drivers import Observation


class Radar:
    """`along` is the σ of a range in metres, and `across` that of a bearing in radians."""

    def __init__(self, device, context, along=0.02, across=0.02, reach=8.0):
        self.place, self.random = np.array(device.sensor.position[:2]), context.random
        self.along, self.across, self.reach = along, across, reach

    def sense(self, scene):
        for car, pose in scene.cars.items():
            east, north = pose.position[:2] - self.place
            if 0.1 < math.hypot(east, north) < self.reach:
                beam = np.array([east, north]) / math.hypot(east, north)
                errors = np.column_stack([self.along * beam, self.across * np.array([-north, east])])
                seen = pose.position[:2] + errors @ self.random.normal(size=2)
                yield Observation(scene.captured, car, y=seen, V=errors @ errors.T, C=np.eye(2, 4))
