"""The times of a topic's messages. Zero is both a stamp left unset and the start of a simulator's clock."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.trajectories.trajectory import Array

JITTER = 0.1  # of the time of recording


def seconds(stamp: Any) -> float:
    """Of a header's stamp."""
    return float(stamp.sec + stamp.nanosec / 1e9)


def on_one_clock(times: Sequence[tuple[float, float]]) -> Array:
    """From each message's stamp and time of recording: the stamps' clock, or the recorder's if all are zero.

    A zero among stamps stands if their clock was at its start then. Otherwise it gets what that clock read.
    """
    stamps, recorded = np.array(times, dtype=float).reshape(-1, 2).T
    if not (known := stamps != 0).any():
        return np.array(recorded)
    order = np.argsort(recorded[known], kind="stable")
    read = recorded + np.interp(recorded, recorded[known][order], (stamps - recorded)[known][order])
    periods = np.diff(np.unique(stamps[known]))
    start = JITTER + (float(np.median(periods)) if len(periods) else 1.0)
    return np.array(np.where(known | (read <= start), stamps, read))
