"""Labelled frames from a run: its snapshots, and where ground truth had each car at their exposures."""

import bisect
from collections.abc import Iterator, Sequence
from pathlib import Path

from calibration.detection.labels import Example, label
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Truth
from testbed.cli import say
from testbed.errors import InputError
from testbed.geometry import MAX_GAP, Pose
from testbed.lab.calibration_files import camera_frame, camera_pose
from testbed.lab.opening import Lab
from testbed.recording.snapshot import Snapshot

HELD_OUT = 0.2  # the end of each run; frames picked at random would have near twins in the training set


def read_images(path: Path) -> Run:
    """A run's snapshots and ground truth."""
    run = Run(path, (Snapshot, Truth))
    if not run.of(Snapshot) or not run.of(Truth):
        raise InputError(
            f"{path} holds no images with ground truth: record the run with `--set snapshots=0.3`, or let "
            "`collect` drive by naming no RUN."
        )
    return run


def examples(run: Run, lab: Lab, prefix: str) -> Iterator[Example]:
    """The run's frames, labelled with the camera poses and car sizes that the lab has now."""
    truths = sorted(run.messages(Truth), key=lambda truth: truth.captured)
    tracked = {name for truth in truths for name in truth.cars}
    cameras = sorted({agent for agent, _, _ in run.of(Snapshot)})
    devices = lab.inventory.devices
    if unknown := sorted({*tracked, *cameras} - devices.keys()):
        raise InputError(f"{lab.file} has no {', '.join(unknown)}: give the run's own lab as --inventory.")
    for name in sorted({name for name in devices if devices[name].role != "rsu"} - tracked):
        say(f"warning: {name} was never tracked; if it was in view, the detector will learn to ignore it.")
    last_to_train_on = truths[-1].captured - HELD_OUT * (truths[-1].captured - truths[0].captured)
    for name in cameras:
        mount, time_offset = camera_pose(devices[name], lab.folder)
        carried = camera_frame(devices[name]) == "car"
        for number, snapshot in enumerate(run.messages(Snapshot, name)):
            poses = _poses_at(truths, snapshot.captured - time_offset)
            if poses.keys() != tracked or (carried and name not in poses) or not poses:
                continue  # a car with no label would be taught as background
            camera = poses.pop(name) @ mount if carried else mount
            cars = [(car, pose, devices[car].size) for car, pose in poses.items()]
            boxes = label(camera, snapshot.intrinsics, cars)
            yield Example(
                f"{prefix}-{name}-{number:05}", snapshot, boxes, snapshot.captured > last_to_train_on
            )


def _poses_at(truths: Sequence[Truth], time: float) -> dict[str, Pose]:
    """The cars that were tracked on both sides of `time`, in three dimensions, since a carrier may pitch."""
    index = bisect.bisect(truths, time, key=lambda truth: truth.captured)
    if not 0 < index < len(truths) or truths[index].captured - truths[index - 1].captured > MAX_GAP:
        return {}
    before, after = truths[index - 1], truths[index]
    share = (time - before.captured) / (after.captured - before.captured)
    return {
        car: pose.towards(after.cars[car], share) for car, pose in before.cars.items() if car in after.cars
    }
