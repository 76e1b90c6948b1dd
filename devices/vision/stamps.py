"""A frame's capture time on the host's monotonic clock, from a camera stamp that cannot be taken on trust.

A frame can be held up, but its stamp still follows the one before. A stamp that goes back, or lies after
its frame's arrival, is wrong.
"""

import math
import statistics
from collections import deque
from typing import NamedTuple

MAX_AGE = 0.5  # a frame that is older on arrival is late
MAX_FIRST_AGE = 10.0  # a first stamp that claims more is taken to be from another clock
DRIFT = 3e-4  # the most by which a camera's clock runs slow
STEP = 0.1  # a stamp that goes back by more, once the stamps have settled, is wrong however fresh it looks
WINDOW = 9  # frames from which the usual age is taken


class Capture(NamedTuple):
    """When a frame was exposed."""

    time: float
    late: bool = False
    restamped: bool = False  # the stamp was wrong, and the time is the arrival less the usual delay


class CaptureClock:
    """Checks each stamp against the frame's arrival. Times never go back and never lie after the arrival."""

    def __init__(self) -> None:
        self._ages: deque[float] = deque(maxlen=WINDOW)
        self._correction = 0.0  # of host-clock stamps, since they last jumped
        self._believed = 0  # how many host-clock stamps were taken as they came
        self._offset = math.inf  # from the camera's clock to the arrival of a prompt frame
        self._stamp = self._last = -math.inf

    def from_host_clock(self, stamp: float, arrived: float) -> Capture:
        """For a stamp that claims to be on the clock of `arrived`."""
        earliest = self._last if self._last > -math.inf else arrived - MAX_FIRST_AGE
        age, usual = arrived - stamp, statistics.median(self._ages) if self._ages else 0.0
        is_right_again = earliest < stamp <= arrived and abs(age - usual) < abs(
            age - self._correction - usual
        )
        went_back = self._believed >= WINDOW and stamp < self._last - STEP
        if (0 <= age <= MAX_AGE and not went_back) or is_right_again:
            self._correction = 0.0
            self._believed += 1
        elif not earliest < stamp + self._correction <= arrived:
            if math.isfinite(stamp):
                self._correction = age - usual
            return self._in_order(arrived - usual, arrived, restamped=True)
        self._ages.append(age - self._correction)
        return self._in_order(stamp + self._correction, arrived, restamped=self._correction != 0)

    def from_camera_clock(self, stamp: float, arrived: float) -> Capture:
        """For a stamp on the camera's own clock, whose offset is taken from the promptest frame."""
        if not math.isfinite(offset := arrived - stamp):
            return self._in_order(arrived, arrived, restamped=True)
        jumped = stamp <= self._stamp  # the clock wrapped, was reset or stands still
        if jumped or offset < self._offset:
            self._offset = offset
        elif offset - self._offset <= MAX_AGE:
            self._offset = min(offset, self._offset + DRIFT * (stamp - self._stamp))
        self._stamp = stamp
        return self._in_order(arrived - (offset - self._offset), arrived, restamped=jumped)

    def restart(self) -> None:
        """The stream begins again, and the camera's clock may have too."""
        self._correction, self._believed, self._offset, self._stamp = 0.0, 0, math.inf, -math.inf

    def _in_order(self, captured: float, arrived: float, restamped: bool) -> Capture:
        self._last = max(self._last, captured)
        return Capture(self._last, arrived - self._last > MAX_AGE, restamped)
