"""Trajectories in the form that the solvers need: with rotations, and defined at whatever time they try."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.common.least_squares import Array, Mask
from experiments.trajectories import Trajectory, interpolate
from testbed.geometry import Pose


def track_of(poses: Sequence[tuple[float, Pose]]) -> Trajectory:
    """A trajectory from stamped poses. Of several with one stamp, the first is kept."""
    times, first = np.unique([time for time, _ in poses], return_index=True)
    rows = np.reshape([(*pose.position, *pose.quaternion) for _, pose in poses], (-1, 7))[first]
    return Trajectory(times, rows[:, :3], rows[:, 3:])


def shifted(track: Trajectory, seconds: float) -> Trajectory:
    """The same poses with `seconds` added to their stamps."""
    return replace(track, times=track.times + seconds, lost=track.lost + seconds)


def poses_at(track: Trajectory, times: Array) -> tuple[Array, Any]:
    """Positions and SciPy rotations. They bridge gaps, so they mean something only where `covers` holds."""
    unbroken = replace(track, lost=np.empty(0))
    poses, _ = interpolate(unbroken, times.clip(track.times[0], track.times[-1]), math.inf)
    return poses.positions, Rotation.from_quat(poses.quaternions)


def covers(track: Trajectory, times: Array, margin: float) -> Mask:
    """Whether the body was tracked at each time, and `margin` before and after it."""
    bare = replace(track, quaternions=None)
    return np.asarray(np.all([interpolate(bare, times + shift)[1] for shift in (-margin, 0, margin)], axis=0))
