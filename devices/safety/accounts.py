"""A car's own account of its motion, laid beside ground truth moment by moment."""

import cmath
import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator

from msgspec import Struct

from devices.natnet.tracking import pitch
from testbed.bus.messages import Odometry
from testbed.geometry import MAX_GAP, Pose, wrap

KEPT = 4.5  # seconds; the longest window, and the braking before it
LONGEST_GAP = 0.4  # across which the way that a car took can still be told
LAGS = (0.0, 0.05, 0.1, 0.15, 0.2)  # of a car behind its commands; the most favourable one counts
HALF_STEP = 0.026  # no pose is further than this from a report
POSES = 120  # kept for the reports that are still on their way


class Sight(Struct, frozen=True):
    """A car as ground truth has it."""

    time: float
    position: complex
    yaw: float
    pitch: float


class Moment(Struct, frozen=True):
    """Both accounts of one moment. `way` and `turn` are the truth's running totals."""

    time: float
    own: Odometry
    sight: Sight
    way: complex  # ahead + i·leftwards, in the car's own frame
    turn: float
    imu_error: float | None  # the IMU's yaw less the true one, which holds its unknown zero


class Accounts:
    """The last few seconds of one car, without a long gap."""

    def __init__(self) -> None:
        self.moments: list[Moment] = []
        self.newest: Odometry | None = None  # whether or not there is truth for it
        self._times: list[float] = []  # of the moments
        self._poses: deque[Pose] = deque(maxlen=POSES)
        self._seen: deque[float] = deque(maxlen=POSES)  # when
        self._waiting: deque[Odometry] = deque(maxlen=40)

    def see(self, time: float, pose: Pose) -> None:
        """Take in a true pose."""
        if not self._seen or time > self._seen[-1]:
            self._seen.append(time)
            self._poses.append(pose)

    def hear(self, own: Odometry) -> None:
        """Take in the car's report."""
        if self.newest is None or own.time > self.newest.time:
            self.newest = own
            self._waiting.append(own)

    def pair_up(self) -> Iterator[Moment]:
        """Add each report that ground truth has caught up with."""
        while self._waiting and self._seen and self._waiting[0].time <= self._seen[-1]:
            own = self._waiting.popleft()
            if (sight := self._sight_at(own.time) or self._glimpse_at(own.time)) is not None:
                self._add(own, sight)
                yield self.moments[-1]

    def ago(self, seconds: float) -> Moment | None:
        """The last moment that is at least so much older than the newest."""
        index = bisect_right(self._times, self._times[-1] - seconds + 1e-3)
        return self.moments[index - 1] if index else None

    def steering_since(self, then: Moment, lag: float) -> float:
        """The commanded angle, that much earlier, averaged over the way driven since that moment.

        Not over time: what a car is told while it stands or creeps hardly turns it.
        """
        total, a, before = 0.0, then, self._steered_at(then.time - lag)
        for b in self.moments[bisect_right(self._times, then.time) :]:
            after = self._steered_at(b.time - lag)
            total += (after - before) / (b.time - a.time) * (b.way - a.way).real
            a, before = b, after
        return total / (a.way - then.way).real

    def is_stuck(self) -> bool:
        """Whether the true pose stands at this moment, though the car is told to drive."""
        now, then = self.moments[-1], self.ago(0.1)
        return then is not None and abs(now.way - then.way) < 0.1 * abs(now.own.told - then.own.told)

    def _add(self, own: Odometry, sight: Sight) -> None:
        if self.moments and own.time - self.moments[-1].time > LONGEST_GAP:
            self.moments, self._times = [], []
        way, turn, error = 0j, 0.0, None
        if self.moments:
            last = self.moments[-1]
            bend = wrap(sight.yaw - last.sight.yaw)
            chord = (sight.position - last.sight.position) * cmath.rect(1, -last.sight.yaw - bend / 2)
            way, turn = last.way + chord * (bend / 2 / math.sin(bend / 2) if bend else 1), last.turn + bend
        if own.yaws and (then := self._sight_at(min(own.yaw_time, own.time), LONGEST_GAP)):
            error = wrap(own.yaw - then.yaw)
        self.moments.append(Moment(own.time, own, sight, way, turn, error))
        self._times.append(own.time)
        while self._times[0] < own.time - KEPT:
            del self.moments[0], self._times[0]

    def _steered_at(self, time: float) -> float:
        index = bisect_left(self._times, time) or 1
        a, b = self.moments[index - 1], self.moments[index]
        return a.own.steered + (b.own.steered - a.own.steered) * (time - a.time) / (b.time - a.time)

    def _glimpse_at(self, time: float) -> Sight | None:
        """Flickering markers may show between the reports only, and the car must still be checked."""
        if self._times and time - self._times[-1] <= MAX_GAP:
            return None
        near = any(abs(seen - time) <= HALF_STEP for seen in self._seen)
        return self._sight_at(time, LONGEST_GAP) if near else None

    def _sight_at(self, time: float, gap: float = MAX_GAP) -> Sight | None:
        index = bisect_left(self._seen, time)
        if not 0 < index < len(self._seen):
            return None
        first, last = self._seen[index - 1], self._seen[index]
        if last - first > gap:
            return None
        a, b, share = self._poses[index - 1], self._poses[index], (time - first) / (last - first)
        (x, y, _), (next_x, next_y, _), yaw = a.position, b.position, a.yaw
        position = complex(x + share * (next_x - x), y + share * (next_y - y))
        return Sight(time, position, yaw + share * wrap(b.yaw - yaw), pitch(b))
