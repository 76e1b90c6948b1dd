"""A frame's poses from a bag's tree of transforms."""

from collections import defaultdict

import numpy as np

from experiments.trajectories.bag_file import Bag
from experiments.trajectories.stamps import on_one_clock, seconds
from experiments.trajectories.trajectory import Array, Trajectory, interpolate
from testbed.errors import InputError


def frame_rows(bag: Bag, topic: str, frame: str) -> Array:
    """Rows of time, position and quaternion of a frame in the root of its tree, such as `base_link` in `map`.

    There is one for each stamp of the nearest link that moves; the links above are interpolated to it.
    """
    from scipy.spatial.transform import Rotation

    moving = _links(bag, topic)
    links = (_links(bag, f"{topic}_static") if f"{topic}_static" in bag.types else {}) | moving
    frame = frame.strip("/") or (next(iter(moving)) if len(moving) == 1 else "")
    if frame not in links:
        trouble = f"has no frame `{frame}`" if frame else f"has {len(moving)} frames that move"
        frames = ", ".join(f"{child} (in {parent})" for child, (parent, _) in links.items()) or "none"
        raise InputError(f"{bag.name}: {topic} {trouble}; give {topic}:FRAME. Its frames are {frames}.")
    chain: list[str] = []
    while frame in links and frame not in chain:
        chain.append(frame)
        frame = links[frame][0]
    times = links[next((name for name in chain if name in moving), chain[0])][1].times
    positions, turns = np.zeros((len(times), 3)), Rotation.identity(len(times))
    for name in chain:
        link = links[name][1]
        still = name not in moving or len(link.times) == 1
        poses, valid = interpolate(link, np.full(len(times), link.times[-1]) if still else times)
        assert poses.quaternions is not None
        valid &= np.linalg.norm(poses.quaternions, axis=1) > 0.5
        turn = Rotation.from_quat(np.where(valid[:, None], poses.quaternions, [0, 0, 0, 1]))
        positions, turns = (
            np.where(valid[:, None], turn.apply(positions) + poses.positions, np.nan),
            turn * turns,
        )
    return np.column_stack([times, positions, turns.as_quat()])


def _links(bag: Bag, topic: str) -> dict[str, tuple[str, Trajectory]]:
    """Each child frame's parent, and its poses in that."""
    rows: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    parents: dict[str, str] = {}
    times: list[tuple[float, float]] = []
    for recorded, message in bag.messages(topic):
        for link in message.transforms:
            child, parent = link.child_frame_id.strip("/"), link.header.frame_id.strip("/")
            if parents.setdefault(child, parent) == parent:  # a second parent is another node's opinion
                stamp, at, turn = link.header.stamp, link.transform.translation, link.transform.rotation
                rows[child].append((len(times), at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w))
                times.append((seconds(stamp), recorded))
    links, clock = {}, on_one_clock(times)
    for child, own in rows.items():
        values = np.array(own)
        values[:, 0] = clock[values[:, 0].astype(int)]
        values = values[np.unique(values[:, 0], return_index=True)[1]]
        links[child] = parents[child], Trajectory(values[:, 0], values[:, 1:4], values[:, 4:])
    return links
