"""Ground truth from ROS 2: a topic for each body, or frames of a transform tree."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from devices.natnet.frames import world_pose
from devices.readings import MocapFrame
from devices.ros2.frames import Frames
from devices.ros2.source import Source, rotation, sane
from testbed.geometry import Pose
from testbed.plugins import Context
from testbed.schema.inventory import OptiTrack
from testbed.schema.ros import TF, PoseOptions, options_of

OUTDATED = 2.0  # a moving link above a body, such as map → odom, may be this old
DEEPEST = 32


class Edge(NamedTuple):
    """A frame in its parent."""

    parent: str
    pose: Pose | None
    arrived: float | None  # None if it is static


class Tree:
    """The newest link of each frame. Poses are given in `world`, or else in the root of their tree."""

    def __init__(self, world: str | None) -> None:
        self.edges: dict[str, Edge] = {}
        self._world = world

    def chain(self, frame: str) -> list[str]:
        """The frame, and those above it that have a parent, as far as the world."""
        frames: list[str] = []
        while frame in self.edges and frame != self._world and len(frames) < DEEPEST:
            frames.append(frame)
            frame = self.edges[frame].parent
        return frames if self._world in (None, frame) and len(frames) < DEEPEST else []

    def mover(self, frame: str) -> str | None:
        """The nearest frame that moves, each message of which is a new pose of this one."""
        return next((one for one in self.chain(frame) if self.edges[one].arrived is not None), None)

    def pose(self, frame: str, now: float) -> Pose | None:
        """Where a frame that has a `mover` is."""
        pose = Pose()
        for edge in (self.edges[one] for one in self.chain(frame)):
            if edge.pose is None or (edge.arrived is not None and now - edge.arrived > OUTDATED):
                return None
            pose = edge.pose @ pose
        return pose


class RosPoses(Source):
    """The pose source `ros2`."""

    def __init__(self, config: OptiTrack, context: Context, **typed: Any) -> None:
        options = options_of(PoseOptions, typed, config.ros)
        super().__init__(config, "optitrack", options, context)
        self._names, self._up_axis = options.bodies, config.up_axis
        self._frames = Frames(options.bodies, self._why_lost)
        self._world = config.ros.frame if config.ros else None
        self._tree = Tree(self._world) if self.channels and TF in self.channels[0].topic.types else None
        self._invalid: set[str] = set()
        self.bodies: dict[int, str] = {}

    def filenos(self) -> list[int]:
        """What to wait on."""
        return self.link.filenos()

    def poll(self, now: float) -> list[MocapFrame]:
        """The frames that are complete."""
        self.pump(now)
        if self._tree is not None:
            self._read_tree(self._tree)
        else:
            for name, channel in zip(self._names, self.channels, strict=True):
                for captured, arrived, fields in self.readings(channel):
                    self._add(name, captured, arrived, _pose(fields))
        frames = list(self._frames.take(now))
        self.bodies |= {one.id: one.name or "" for frame in frames for one in frame.bodies if one.tracked}
        return frames

    def _read_tree(self, tree: Tree) -> None:
        moving, static = self.channels
        for channel in (static, moving):
            for heard in channel.take():
                child, parent = (name.lstrip("/") for name in heard.fields[:2])
                arrived = heard.arrived if channel is moving else None
                tree.edges[child] = Edge(parent, _pose(heard.fields[2:]), arrived)
                for name in self._names:
                    if tree.mover(name) != child:
                        continue
                    if (captured := self.clock(f"{moving.topic.name}:{name}").captured(heard)) is not None:
                        self._add(name, captured, heard.arrived, tree.pose(name, heard.arrived))

    def _add(self, name: str, captured: float, arrived: float, pose: Pose | None) -> None:
        if pose is None:
            self._invalid.add(name)
            return
        self._invalid.discard(name)
        self._frames.add(name, captured, arrived, world_pose(pose, self._up_axis))

    def _why_lost(self, name: str) -> str:
        channel = self.channels[0 if self._tree else self._names.index(name)]
        topic = channel.topic.name + (f":{name}" if self._tree else "")
        if problem := channel.problem or self.clock(topic).problem(topic):
            return problem.rstrip(".")
        if name in self._invalid:
            return f"{topic} has no valid position and rotation: uncover its markers, or move it into view"
        if self._tree and name in self._tree.edges and not self._tree.mover(name):
            return f"no moving transform leads from {self._world or 'the root'} to {name}: check `ros.frame`"
        return f"{topic} is silent, or slower than 20 Hz: uncover its markers, or move it into view"


def _pose(fields: Sequence[float]) -> Pose | None:
    (x, y, z), turn = fields[:3], rotation(fields[3:7])
    return Pose((x, y, z), turn) if turn and sane(x, y, z) else None
