"""Write a run as a ROS 2 bag, with a viewer's layout beside it."""

import heapq
import json
import math
import tempfile
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path

import numpy as np
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer

from experiments.analysis.steps import Steps
from experiments.report.ros import messages, scene
from experiments.report.ros.messages import STORE, WORLD, Message, geometry, header, new
from experiments.report.subject import Subject
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Truth
from testbed.errors import InputError
from testbed.geometry import Pose
from testbed.recording.record_kinds import Estimate

LAYOUT = "layout.json"
_NEVER = QosTime(0, 0)
_LATCHED = Qos(  # or `ros2 bag play` would give static transforms to no listener of tf2's
    history=QosHistory.KEEP_LAST,
    depth=1,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.TRANSIENT_LOCAL,
    deadline=_NEVER,
    lifespan=_NEVER,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_NEVER,
    avoid_ros_namespace_conventions=False,
)

Stamped = Iterator[tuple[int, str, Message]]  # nanoseconds of Unix time, topic and message


def write_bag(subject: Subject, folder: Path) -> None:
    """Write the bag, which appears in `folder` only once it is whole."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists, and a bag is never overwritten. Give --ros-bag a new folder.")
    run, folder = subject.run, folder.resolve()
    tracked = sorted(run.tracks)
    names = messages.ros_names([*run.plan.devices, *run.plan.cars, *tracked])
    epoch = round(datetime.fromisoformat(run.manifest.created).timestamp()) * 10**9
    streams = [_lab(run, names, tracked, epoch), _transforms(run, names, epoch)]
    streams += [_estimates(run, name, names[name], epoch) for name in run.plan.targets]
    streams += [_truth(steps, names[name], epoch) for name, steps in subject.targets.items()]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as scratch:
        draft, connections = Path(scratch, folder.name), {}
        with Writer(draft, version=8, storage_plugin=StoragePlugin.MCAP) as bag:
            for stamp, topic, message in heapq.merge(*streams, key=lambda item: item[0]):
                if topic not in connections:
                    qos = [_LATCHED] if topic == "/tf_static" else []
                    connections[topic] = bag.add_connection(
                        topic, message.__msgtype__, typestore=STORE, offered_qos_profiles=qos
                    )
                bag.write(connections[topic], stamp, STORE.serialize_cdr(message, message.__msgtype__))
        (draft / LAYOUT).write_text(_layout(run, [names[name] for name in run.plan.targets]))
        draft.replace(folder)


def _stamp(epoch: int, time: float) -> int:
    return epoch + round(time * 1e9)


def _lab(run: Run, names: Mapping[str, str], tracked: list[str], epoch: int) -> Stamped:
    """The scene comes again each second, so that a viewer that seeks or joins late has it."""
    first = min([run.start, *(track[0, 0] for track in run.tracks.values())])
    stamp, shapes = _stamp(epoch, first), list(scene.scene(run.plan, names, tracked))
    if run.plan.cameras:
        yield stamp, "/tf_static", messages.transforms(stamp, scene.cameras(run.plan, names))
    for second in range(math.ceil(run.start + run.elapsed - first) or 1):
        now = stamp + second * 10**9
        yield now, "/scene", messages.markers(now, shapes)


def _transforms(run: Run, names: Mapping[str, str], epoch: int) -> Stamped:
    for truth in sorted(run.messages(Truth), key=lambda truth: truth.captured):
        if links := [(WORLD, scene.body_frame(names[car]), pose) for car, pose in truth.cars.items()]:
            stamp = _stamp(epoch, truth.captured)
            yield stamp, "/tf", messages.transforms(stamp, links)


def _estimates(run: Run, target: str, name: str, epoch: int) -> Stamped:
    for step in run.messages(Estimate, target):
        stamp, covariance = _stamp(epoch, step.time), np.array(step.covariance)
        odometry = new("nav_msgs/Odometry", header=header(stamp), child_frame_id=scene.body_frame(name))
        odometry.pose.pose = messages.pose(Pose.planar(*step.state[:3]))
        odometry.pose.covariance.reshape(6, 6)[np.ix_([0, 1, 5], [0, 1, 5])] = covariance[:3, :3]
        odometry.twist.twist.linear.x, odometry.twist.covariance[0] = step.state[3], covariance[3, 3]
        yield stamp, f"/{name}/estimate", odometry
        yield stamp, f"/{name}/onboard", _pose(stamp, Pose.planar(*step.onboard[:3]))
        shapes = scene.boxes(name, step.state, step.certified, step.requested)
        yield stamp, f"/{name}/boxes", messages.markers(stamp, shapes)
        yield stamp, f"/{name}/certified", _vector(stamp, step.certified)
        if step.requested:
            yield stamp, f"/{name}/requested", _vector(stamp, step.requested)


def _truth(steps: Steps, name: str, epoch: int) -> Stamped:
    """At the steps that the summary counts, so that a tool which pairs nearest stamps gets its figures."""
    for step, state, error in zip(steps.records, steps.truth.tolist(), steps.error.tolist(), strict=True):
        if not math.isnan(state[0]):
            stamp = _stamp(epoch, step.time)
            yield stamp, f"/{name}/truth", _pose(stamp, Pose.planar(*state[:3]))
            yield stamp, f"/{name}/error", _vector(stamp, [abs(value) for value in error])


def _pose(stamp: int, place: Pose) -> Message:
    return new("geometry_msgs/PoseStamped", header=header(stamp), pose=messages.pose(place))


def _vector(stamp: int, values: list[float]) -> Message:
    """x, y, and the heading as z."""
    return new("geometry_msgs/Vector3Stamped", header=header(stamp), vector=geometry("Vector3", values[:3]))


def _layout(run: Run, targets: list[str]) -> str:
    """The shipped layout with this run's names: every target in the 3-D panel, and the first in the plots."""
    text = Path(__file__).with_name(LAYOUT).read_text()
    layout = json.loads(text.replace("/target/", f"/{targets[0]}/") if targets else text)
    view = layout["configById"]["3D!lab"]
    for topic, settings in json.loads(text)["configById"]["3D!lab"]["topics"].items():
        view["topics"] |= {topic.replace("/target/", f"/{name}/"): settings for name in targets}
    (west, south), (east, north) = _extent(run)
    view["cameraState"]["targetOffset"] = [(west + east) / 2, (south + north) / 2, 0]
    view["cameraState"]["distance"] = 2 * max(east - west, north - south, 1.0)
    return json.dumps(layout, indent=2) + "\n"


def _extent(run: Run) -> list[list[float]]:
    """The corners of what happened, which may be a small part of the arena, or beyond it with no truth."""
    places = [track[:, 1:3] for track in run.tracks.values()]
    places = places or [np.array([step.state[:2]]) for step in run.messages(Estimate)]
    fixed = [pose for name, pose in run.plan.cameras.items() if run.plan.devices[name].role == "rsu"]
    places += [np.array([pose.position[:2]]) for pose in fixed]
    points = np.vstack(places or [np.transpose([run.plan.arena.x, run.plan.arena.y])])
    return [points.min(axis=0).tolist(), points.max(axis=0).tolist()]
