"""Map one monotonic clock to another from echo round trips.

A reply was stamped somewhere inside its round trip, so the fastest trips pin the offset best. We keep the
fastest of each second and fit a line through them; its slope is the drift between the two crystals.
"""

import math
from collections import deque
from statistics import linear_regression
from typing import NamedTuple

WINDOW = 30  # seconds of history
MAX_DRIFT = 500e-6  # the most that NTP may slew a clock by, and far more than crystals differ
JUMP = 0.05  # a sample this far outside its own error bars means that the other clock restarted
ECHOES_NEEDED = 5
SPAN_FOR_DRIFT = 5.0  # over less time than this, a slope would be noise


class _Sample(NamedTuple):
    time: float
    offset: float
    error: float  # half the round trip

    def error_at(self, now: float) -> float:
        return self.error + MAX_DRIFT * abs(now - self.time)


class ClockMap:
    """The relation between the local clock and a remote one."""

    def __init__(self) -> None:
        self._fastest: deque[_Sample] = deque(maxlen=WINDOW)
        self._echoes = 0
        self._anchor = _Sample(0.0, 0.0, math.inf)
        self.drift = 0.0

    @property
    def ready(self) -> bool:
        """Whether enough echoes have returned to trust the map."""
        return self._echoes >= ECHOES_NEEDED

    def add(self, sent: float, remote: float, received: float) -> None:
        """Count an echo that left at `sent`, was stamped `remote` there, and came back at `received`."""
        if not (math.isfinite(remote) and sent <= received):
            return
        middle = (sent + received) / 2
        sample = _Sample(middle, remote - middle, (received - sent) / 2)
        if abs(self.to_remote(middle) - remote) > sample.error + self.uncertainty(middle) + JUMP:
            self._fastest.clear()
            self._echoes, self.drift = 0, 0.0
        self._echoes += 1
        if not self._fastest or int(middle) != int(self._fastest[-1].time):
            self._fastest.append(sample)
            self._fit_drift()
        elif sample.error < self._fastest[-1].error:
            self._fastest[-1] = sample
        self._anchor = min(self._fastest, key=lambda kept: kept.error_at(middle))

    def _fit_drift(self) -> None:
        best = sorted(self._fastest, key=lambda kept: kept.error)[: max(2, len(self._fastest) // 2)]
        times = [kept.time for kept in best]
        if max(times) - min(times) >= SPAN_FOR_DRIFT:
            slope = linear_regression(times, [kept.offset for kept in best]).slope
            self.drift = max(-MAX_DRIFT, min(MAX_DRIFT, slope))

    def to_remote(self, local: float) -> float:
        """What the remote clock showed at this local time."""
        return local + self._anchor.offset + self.drift * (local - self._anchor.time)

    def to_local(self, remote: float) -> float:
        """The inverse of `to_remote`."""
        return self._anchor.time + (remote - self._anchor.offset - self._anchor.time) / (1 + self.drift)

    def uncertainty(self, now: float) -> float:
        """A bound on the map's error at this local time, however lopsided the two directions are."""
        return self._anchor.error_at(now)
