"""A frame's capture time on the host's monotonic clock, from a camera stamp that cannot be taken on trust."""

import math
import statistics
from collections import deque

MAX_AGE = 0.5  # no frame takes longer than this to arrive, so a stamp that says so is wrong
WINDOW = 150  # frames remembered: long enough to meet a prompt one, too short for clocks to drift


class CaptureClock:
    """Checks each stamp against the frame's arrival. Times never go back and never lie after the arrival."""

    def __init__(self) -> None:
        self._ages: deque[float] = deque(maxlen=WINDOW)
        self._offsets: deque[float] = deque(maxlen=WINDOW)
        self._last = -math.inf

    def from_host_clock(self, stamp: float, arrived: float) -> float:
        """For a stamp that claims to be on the clock of `arrived`. A wrong one gives way to the usual age."""
        if 0 <= arrived - stamp <= MAX_AGE:
            self._ages.append(arrived - stamp)
            return self._in_order(stamp)
        return self._in_order(arrived - (statistics.median(self._ages) if self._ages else 0.0))

    def from_camera_clock(self, stamp: float, arrived: float) -> float:
        """For a stamp on the camera's own clock, whose offset is taken from the promptest recent frame."""
        offset = arrived - stamp
        if not math.isfinite(offset):
            return self._in_order(arrived)
        if self._offsets and abs(offset - min(self._offsets)) > MAX_AGE:
            self._offsets.clear()  # the camera's clock wrapped, or was reset
        self._offsets.append(offset)
        return self._in_order(arrived - (offset - min(self._offsets)))

    def _in_order(self, captured: float) -> float:
        self._last = max(self._last, captured)
        return self._last
