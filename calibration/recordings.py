"""What calibration takes from a run: ground truth, and the readings from while no fault was scripted."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from calibration.fitting import Array, Mask
from calibration.tracks import track_of
from devices.readings import Sightings
from experiments.trajectories import Trajectory
from smc.messages import MessageC
from testbed.errors import InputError
from testbed.messages import Truth
from testbed.plan import Plan
from testbed.recording import read_recording
from testbed.records import Manifest, Started, StepInput

KINDS = (Manifest, Started, Truth, Sightings, MessageC, StepInput)
FAULT_MARGIN = 0.5  # a reading this near to a scripted fault may be touched by it

Message = TypeVar("Message")


@dataclass(frozen=True)
class Run:
    """A recording, by kind of message."""

    path: Path
    manifest: Manifest
    start: float
    records: dict[type, list[tuple[str, float, Any]]]

    @property
    def plan(self) -> Plan:
        """What was run."""
        return self.manifest.plan

    @property
    def label(self) -> str:
        """What the run was, in words that hold on any machine."""
        speeds = ", ".join(f"{self.plan.cars[car].speed:g}" for car in self.plan.targets)
        return f"{self.plan.name} at {speeds} m/s, {self.manifest.backend} backend, seed {self.plan.seed}"

    def messages(self, kind: type[Message], agent: str | None = None) -> list[tuple[float, Message]]:
        """The messages of a kind, from one agent or all, each with the time at which it was handled."""
        return [(time, message) for name, time, message in self.records[kind] if agent in (None, name)]

    def track(self, car: str, carrier: str | None = None) -> Trajectory:
        """A car's true poses: in the world, or in the frame of the car `carrier`."""
        return track_of(
            [
                (
                    truth.captured,
                    truth.cars[carrier].inverse() @ truth.cars[car] if carrier else truth.cars[car],
                )
                for _, truth in self.messages(Truth)
                if car in truth.cars and (carrier is None or carrier in truth.cars)
            ]
        )

    def healthy(self, device: str, sensor: str, times: Array) -> Mask:
        """At which times a device's `position`, `imu`, `encoder` or `camera` had no scripted fault."""
        changes = [e for e in self.plan.events if e.device == device and getattr(e, sensor) is not None]
        faulty = np.zeros(len(times), bool)
        for event, end in zip(changes, [*(e.at for e in changes[1:]), np.inf], strict=False):
            if getattr(event, sensor) != "restore":
                faulty |= (times - self.start > event.at - FAULT_MARGIN) & (
                    times - self.start < end + FAULT_MARGIN
                )
        return ~faulty


def read_run(path: Path) -> Run:
    """Read a run's folder, or its run.mcap."""
    file = path / "run.mcap" if path.is_dir() else path
    if not file.exists():
        raise InputError(f"{file} does not exist. Name a run's folder, as `experiments.run` writes them.")
    records = defaultdict(list)
    for record in read_recording(file, KINDS):
        records[type(record[2])].append(record)
    if not (records[Manifest] and records[Started] and records[Truth]):
        raise InputError(f"{path} holds no ground truth: that run ended before it began.")
    return Run(path, records[Manifest][0][2], records[Started][0][2].start, records)


def read_runs(paths: list[Path]) -> list[Run]:
    """Read each run once, however often it is named: a repeat would add confidence and no knowledge."""
    return [read_run(path) for path in {path.resolve(): path for path in paths}.values()]
