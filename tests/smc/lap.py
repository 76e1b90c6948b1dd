"""A car lapping a circle under the real estimator and service, with faults that neither is told about."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from smc.estimator import make_estimator
from smc.levels import TESTBED_LEVELS
from smc.messages import Measurement, MessageC
from smc.models import Bicycle, wrap
from smc.noise import CameraNoise, NoiseFigures
from smc.service import Service

DT, FRAME, WHEELBASE = 0.05, 1 / 30, 0.17
PAPER_Q = [0.01, 0.01, 0.002, 0.03]
CAMERAS = {"rsu": (0.0012, 1.0), "car1": (0.0015, 1.5), "car2": (0.0015, 1.501)}
XY = np.eye(2, 4).tolist()


def position(x, y, variance=0.0015):
    return Measurement(XY, [[variance, 0.0], [0.0, variance]], [float(x), float(y)])


@dataclass
class Lap:
    estimator: str = "robust"
    selector: str = "certified"
    seed: int = 0
    duration: float = 15.0
    speed: float = 0.5
    cameras: int = 3
    latency: float = 0.07
    correlation_time: float = 1.0
    calibrated: bool = True
    loss: float = 0.0
    gps_sigma: float = 0.11
    level: tuple = (0.07, 0.07, 0.3, 0.35)
    onboard_fault: Callable = lambda time, reading: reading
    """Changes the four readings; NaN drops one."""
    camera_fault: Callable = lambda time, name: (0.0, 0.0)
    """An offset for a frame, or None if the camera sees nothing."""
    steps: list = field(default_factory=list)

    def truth(self, time):
        angle = self.speed * time
        return np.array([math.sin(angle), -math.cos(angle), wrap(angle), self.speed])

    def frames(self, rng):
        """Every offer with its arrival time, the earliest last."""
        arrivals = []
        decay = math.exp(-FRAME / self.correlation_time) if self.correlation_time else 0.0
        for name, (variance, cost) in list(CAMERAS.items())[: self.cameras]:
            error = rng.normal(size=2)
            for frame, time in enumerate(np.arange(rng.uniform(0, FRAME), self.duration, FRAME).tolist()):
                error = decay * error + math.sqrt(1 - decay**2) * rng.normal(size=2)
                claimed, offset = variance * rng.uniform(1.3, 1.6), self.camera_fault(time, name)
                noise = math.sqrt(0.9 * claimed) * error + math.sqrt(0.1 * claimed) * rng.normal(size=2)
                if offset is not None and rng.random() >= self.loss:
                    seen = self.truth(time + rng.normal(0, 0.003))[:2] + noise + offset
                    offer = MessageC(name, "car", frame, time, position(*seen, claimed), cost)
                    arrivals.append((time + self.latency + bool(self.loss) * rng.uniform(0.005, 0.04), offer))
        return sorted(arrivals, key=lambda arrival: -arrival[0])

    def run(self):
        rng = np.random.default_rng(self.seed)
        camera = CameraNoise(
            latency=self.latency, correlation_time=self.correlation_time, correlated_share=0.9
        )
        figures = NoiseFigures(cameras=dict.fromkeys(CAMERAS, camera) if self.calibrated else {})
        Q = figures.process if self.estimator == "robust" else PAPER_Q
        car, alone = (
            make_estimator(self.estimator, Bicycle(WHEELBASE), Q, self.truth(0), [0.05] * 4, dt=DT)
            for _ in range(2)
        )
        self.service = Service(
            TESTBED_LEVELS, selector=self.selector, estimator=self.estimator, figures=figures
        )
        arrivals, variances = self.frames(rng), np.array([self.gps_sigma**2] * 2 + [0.02, 0.01])
        for step in range(1, round(self.duration / DT)):
            time = step * DT
            reading = self.onboard_fault(time, self.truth(time) + rng.normal(size=4) * np.sqrt(variances))
            there = ~np.isnan(reading)
            onboard = Measurement(
                np.eye(4)[there].tolist(), np.diag(variances[there]).tolist(), reading[there].tolist()
            )
            control = (math.atan(WHEELBASE) + rng.normal(0, 0.01), rng.normal(0, 0.1))
            for each in (car, alone):
                each.predict(control)
                each.update(onboard)
            while arrivals and arrivals[-1][0] <= time:
                assert self.service.offer(arrivals.pop()[1], time) is None
            a = car.request("car", step, time, list(self.level))
            b = self.service.serve(a, time) if rng.random() >= self.loss else None
            if b is not None and rng.random() >= self.loss:
                car.accept(b)
            else:
                b = None
            true = self.truth(time)[:2]
            self.steps.append((time, car.state[:2] - true, car.bounds[:2], alone.state[:2] - true, b))
        self.service.end(car.end("car"))
        return self

    def answers(self, start=0.0, end=math.inf):
        """The Messages B that the car accepted."""
        return [b for time, *_, b in self.steps if b and start <= time < end]


@dataclass
class Score:
    rmse: float
    onboard_rmse: float
    coverage: float
    bound: float


def score(seeds, start=1.0, **settings):
    """Position figures from `start` on, pooled over laps."""
    steps = [
        step for seed in range(seeds) for step in Lap(seed=seed, **settings).run().steps if step[0] >= start
    ]
    errors, bounds, alone = (np.array([step[column] for step in steps]) for column in (1, 2, 3))
    return Score(
        rmse=math.sqrt(2 * np.mean(errors**2)),
        onboard_rmse=math.sqrt(2 * np.mean(alone**2)),
        coverage=float(np.mean((np.abs(errors) <= bounds).all(axis=1))),
        bound=float(np.median(bounds)),
    )


def offset(x=0.0, y=0.0, heading=0.0, speed=0.0, start=4.0, end=math.inf):
    return lambda time, reading: (
        reading + np.array([x, y, heading, speed]) if start <= time < end else reading
    )


def drift(rate):
    return lambda time, reading: reading + np.array([0.8, 0.6, 0, 0]) * rate * max(time - 4, 0)


def freeze(time, reading):
    return np.array([0.9, 0.4, *reading[2:]]) if 4 <= time < 12 else reading


def dropout(time, reading):
    return np.array([np.nan, np.nan, *reading[2:]]) if 3 <= time < 13 else reading


def faulty_rsu(time, name):
    return (0.24, -0.18) if name == "rsu" and 4 <= time < 11 else (0.0, 0.0)
