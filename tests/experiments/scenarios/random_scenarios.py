"""Seeded scenarios with up to three faults at once, of which the filter is told nothing."""

import cmath
import json
import math
from random import Random

FAULTS = ("fix", "imu", "encoder", "camera", "link")
CAMERAS = ("rsu1", "vehicle1", "vehicle2")
PATHS = [
    "roundabout",
    {"shape": "circle", "centre": [1.667, 0.1], "radius": 0.8, "clockwise": True},
    {"shape": "eight", "centre": [1.667, 0.0], "radius": 0.55},
    {"shape": "oval", "centre": [1.667, 0.1], "radius": 0.7, "length": 1.0},
    "circle",
    "oval",
]


def random_scenario(seed):
    """Settings for `degrade_gps`."""
    random = Random(seed)
    sigma, box = random.uniform(0.05, 0.2), random.uniform(0.06, 0.15)
    timeline = [{"at": 2, "position": {"noise": sigma}, "service": "request"}]
    timeline += [_fault(kind, sigma, random) for kind in random.sample(FAULTS, random.randint(0, 3))]
    settings = {
        "estimator": "robust",
        "seed": seed,
        "duration": 25,
        "path": random.choice(PATHS),
        "speed": random.uniform(0.3, 1.3),
        "cars": {},
        "level": [box, box, 0.3, 0.35],
        "timeline": timeline,
    }
    return [f"{key}={json.dumps(value)}" for key, value in settings.items()]


def _fault(kind, sigma, random):
    def vector(longest):
        drawn = cmath.rect(random.uniform(0, longest), random.uniform(0, math.tau))
        return [round(drawn.real, 4), round(drawn.imag, 4)]

    fixes = [{"bias": vector(3 * sigma)}, {"drift": vector(0.04)}, {"freeze": True}, {"dropout": True}]
    cameras = [{"bias": vector(0.3)}, {"blind": True}, {"delay": round(random.uniform(0, 0.3), 3)}]
    changes = {
        "fix": {"position": {"noise": sigma, **random.choice(fixes)}},
        "imu": {"imu": {"bias": round(random.uniform(-0.25, 0.25), 3)}},
        "encoder": {"encoder": {"bias": round(random.uniform(-0.15, 0.15), 3)}},
        "camera": {"device": random.choice(CAMERAS), "camera": random.choice(cameras)},
        "link": {"link": {"loss": round(random.uniform(0, 0.4), 3)}},
    }
    return {"at": round(random.uniform(4, 12), 2), **changes[kind]}
