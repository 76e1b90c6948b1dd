"""What calibration takes from a run: ground truth in three dimensions, and when no fault was scripted."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from msgspec import Struct

from calibration.common.least_squares import Array, Mask
from calibration.common.tracks import track_of
from experiments.storage.recorded_run import Run
from experiments.trajectories import Trajectory
from testbed.bus.messages import Truth
from testbed.errors import InputError

FAULT_MARGIN = 0.5  # a reading this near to a scripted fault may be touched by it


def read_runs(paths: list[Path], kinds: Iterable[type[Struct]]) -> list[Run]:
    """Read each run once, however often it is named: a repeat would add confidence and no knowledge."""
    runs = [Run(path, [Truth, *kinds]) for path in {path.resolve(): path for path in paths}.values()]
    for run in runs:
        if run.started is None or not run.of(Truth):
            raise InputError(f"{run.folder} holds no ground truth. Name a run in which the target drove.")
    return runs


def label(run: Run) -> str:
    """What a run was, in words that hold on any machine."""
    speeds = ", ".join(f"{run.plan.cars[car].speed:g}" for car in run.plan.targets)
    return f"{run.plan.name} at {speeds} m/s, {run.manifest.backend} backend, seed {run.plan.seed}"


def true_track(run: Run, car: str, carrier: str | None) -> Trajectory:
    """A car's true poses: in the frame of the car `carrier`, or else in the world."""
    frames = [truth for truth in run.messages(Truth) if car in truth.cars]
    if carrier is None:
        return track_of([(truth.captured, truth.cars[car]) for truth in frames])
    return track_of(
        [(t.captured, t.cars[carrier].inverse() @ t.cars[car]) for t in frames if carrier in t.cars]
    )


def healthy(run: Run, device: str, sensor: str, times: Array) -> Mask:
    """At which times a device's `position`, `imu`, `encoder` or `camera` had no scripted fault."""
    changes = [e for e in run.events if e.device == device and getattr(e, sensor) is not None]
    elapsed, faulty = times - run.start, np.zeros(len(times), bool)
    for event, end in zip(changes, [*(e.at for e in changes[1:]), np.inf], strict=False):
        if getattr(event, sensor) != "restore":
            faulty |= (elapsed > event.at - FAULT_MARGIN) & (elapsed < end + FAULT_MARGIN)
    return ~faulty
