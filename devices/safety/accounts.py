"""A car's own account of its motion, laid beside ground truth moment by moment."""

import cmath
import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from operator import attrgetter

from msgspec import Struct

from devices.natnet.tracking import pitch
from testbed.bus.messages import Odometry
from testbed.geometry import MAX_GAP, Pose, wrap

KEPT = 4.5  # seconds; the longest window, and the braking before it
LONGEST_GAP = 0.4  # across which the way that a car took can still be told
LAGS = (0.0, 0.05, 0.1, 0.15, 0.2)  # of a car behind its commands; the most favourable one counts
_TIME = attrgetter("time")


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
        self._sights: deque[Sight] = deque(maxlen=120)
        self._waiting: deque[Odometry] = deque(maxlen=40)

    def see(self, time: float, pose: Pose) -> None:
        """Take in a true pose."""
        if not self._sights or time > self._sights[-1].time:
            self._sights.append(Sight(time, complex(*pose.position[:2]), pose.yaw, pitch(pose)))

    def hear(self, own: Odometry) -> None:
        """Take in the car's report."""
        if self.newest is None or own.time > self.newest.time:
            self.newest = own
            self._waiting.append(own)

    def pair_up(self) -> Iterator[Moment]:
        """Add each report that ground truth has caught up with."""
        while self._waiting and self._sights and self._waiting[0].time <= self._sights[-1].time:
            own = self._waiting.popleft()
            if (sight := self._sight_at(own.time)) is not None:
                self._add(own, sight)
                yield self.moments[-1]

    def ago(self, seconds: float) -> Moment | None:
        """The last moment that is at least so much older than the newest."""
        index = bisect_right(self.moments, self.moments[-1].time - seconds + 1e-3, key=_TIME)
        return self.moments[index - 1] if index else None

    def steering_since(self, then: Moment, lag: float) -> float:
        """The commanded angle, that much earlier, averaged over the way driven since that moment.

        Not over time: what a car is told while it stands or creeps hardly turns it.
        """
        moments = self.moments[bisect_left(self.moments, then.time, key=_TIME) :]
        steered = [self._steered_at(moment.time - lag) for moment in moments]
        total = sum(
            (after - before) / (b.time - a.time) * (b.way - a.way).real
            for (a, before), (b, after) in pairwise(zip(moments, steered, strict=True))
        )
        return total / (moments[-1].way - then.way).real

    def is_stuck(self) -> bool:
        """Whether the true pose stands at this moment, though the car is told to drive."""
        now, then = self.moments[-1], self.ago(0.1)
        return then is not None and abs(now.way - then.way) < 0.1 * abs(now.own.told - then.own.told)

    def _add(self, own: Odometry, sight: Sight) -> None:
        if self.moments and own.time - self.moments[-1].time > LONGEST_GAP:
            self.moments.clear()
        way, turn, error = 0j, 0.0, None
        if self.moments:
            last = self.moments[-1]
            bend = wrap(sight.yaw - last.sight.yaw)
            chord = (sight.position - last.sight.position) * cmath.rect(1, -last.sight.yaw - bend / 2)
            way, turn = last.way + chord * (bend / 2 / math.sin(bend / 2) if bend else 1), last.turn + bend
        if own.yaws and (then := self._sight_at(min(own.yaw_time, own.time))):
            error = wrap(own.yaw - then.yaw)
        self.moments.append(Moment(own.time, own, sight, way, turn, error))
        del self.moments[: bisect_left(self.moments, own.time - KEPT, key=_TIME)]

    def _steered_at(self, time: float) -> float:
        index = max(bisect_left(self.moments, time, key=_TIME), 1)
        a, b = self.moments[index - 1], self.moments[index]
        return a.own.steered + (b.own.steered - a.own.steered) * (time - a.time) / (b.time - a.time)

    def _sight_at(self, time: float) -> Sight | None:
        index = bisect_left(self._sights, time, key=_TIME)
        if not 0 < index < len(self._sights):
            return None
        a, b = self._sights[index - 1], self._sights[index]
        if b.time - a.time > MAX_GAP:
            return None
        share = (time - a.time) / (b.time - a.time)
        return Sight(
            time, a.position + share * (b.position - a.position), a.yaw + share * wrap(b.yaw - a.yaw), b.pitch
        )
