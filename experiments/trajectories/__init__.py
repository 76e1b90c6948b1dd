"""Poses over time: read from other people's files, written as TUM, interpolated and compared."""

from experiments.trajectories.comparison import Comparison, compare
from experiments.trajectories.formats import read_trajectory, write_tum
from experiments.trajectories.trajectory import Trajectory, interpolate

__all__ = ["Comparison", "Trajectory", "compare", "interpolate", "read_trajectory", "write_tum"]
