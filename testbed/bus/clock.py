"""Map one monotonic clock to another from echo round trips.

A reply was stamped somewhere inside its round trip, so each echo confines the offset to an interval. We keep
the intersection of those intervals, widened as they age: the fastest way out sets one end and the fastest way
back the other. A line through the last half minute of offsets gives the drift between the two crystals.
"""

import math
from collections import deque
from statistics import linear_regression

WINDOW = 30  # seconds of history for the drift
SPAN_FOR_DRIFT = 5  # over fewer seconds than this, a slope would be noise
MAX_DRIFT = 500e-6  # the most that NTP may slew a clock by, and far more than crystals differ
JUMP = 0.05  # an echo this far outside the interval means that the other clock restarted
ECHOES_NEEDED = 5
FRESH = 1.0  # no computer restarts within this


class ClockMap:
    """The relation between the local clock and a remote one."""

    def __init__(self) -> None:
        self.drift = 0.0
        self._time, self._offset, self._error = 0.0, 0.0, math.inf
        self._history: deque[tuple[float, float]] = deque(maxlen=WINDOW)
        self._echoes = 0

    @property
    def ready(self) -> bool:
        """Whether enough echoes have returned to trust the map."""
        return self._echoes >= ECHOES_NEEDED

    def is_fresh(self, now: float) -> bool:
        """Whether it is ready, and the other clock cannot have restarted since its last echo."""
        return self.ready and now - self._time < FRESH

    def add(self, sent: float, remote: float, received: float) -> None:
        """Count an echo that left at `sent`, was stamped `remote` there, and came back at `received`."""
        if not (math.isfinite(remote) and sent <= received):
            return
        offset, error = self.to_remote(received) - received, self.uncertainty(received)
        low, high = max(offset - error, remote - received), min(offset + error, remote - sent)
        if low > high + JUMP:
            self._history.clear()
            self._echoes, self.drift = 0, 0.0
        if low > high:
            low, high = remote - received, remote - sent
        self._time, self._offset, self._error = received, (low + high) / 2, (high - low) / 2
        self._echoes += 1
        if self.ready and (not self._history or received - self._history[-1][0] >= 1):
            self._history.append((received, self._offset))
            if len(self._history) > SPAN_FOR_DRIFT:
                slope = linear_regression(*zip(*self._history, strict=True)).slope
                self.drift = max(-MAX_DRIFT, min(MAX_DRIFT, slope))

    def to_remote(self, local: float) -> float:
        """What the remote clock showed at this local time."""
        return local + self._offset + self.drift * (local - self._time)

    def to_local(self, remote: float) -> float:
        """The inverse of `to_remote`."""
        return self._time + (remote - self._offset - self._time) / (1 + self.drift)

    def uncertainty(self, now: float) -> float:
        """A bound on the map's error at this local time, however lopsided the two directions are."""
        return self._error + MAX_DRIFT * abs(now - self._time)
