"""Makes frames, in which all bodies are of one moment, from poses that come body by body. No I/O."""

import math
from bisect import insort
from collections import deque
from collections.abc import Callable, Iterator

from devices.readings import Body, MocapFrame
from testbed.geometry import MAX_GAP, Pose, pose_at

SPACING = 0.007  # between frames, at the least
TOGETHER = 0.002  # poses this close in time count as simultaneous
WAIT = 0.06  # for a body's next pose; one at 20 Hz is still in every frame
KEPT = 100


class Frames:
    """A frame is of the moment of one body's pose, with the others interpolated. A silent body is lost."""

    def __init__(self, bodies: list[str], why_lost: Callable[[str], str]) -> None:
        self._poses = {body: deque[tuple[float, Pose]](maxlen=KEPT) for body in bodies}
        numbered = {body: int(body) for body in bodies if body.isdecimal()}  # `rigid_body` may be an id
        self._ids = {
            body: n for n, body in enumerate(bodies, 1 + max(numbered.values(), default=0))
        } | numbered
        self._why_lost = why_lost
        self._moments: list[tuple[float, float]] = []  # that may become frames, each with its arrival
        self._last = self._heard = -math.inf
        self._count = 0

    def add(self, body: str, captured: float, arrived: float, pose: Pose) -> None:
        """Take in a pose."""
        poses = self._poses[body]
        if not poses or captured > poses[-1][0]:
            poses.append((captured, pose))
            insort(self._moments, (captured, arrived))

    def take(self, now: float) -> Iterator[MocapFrame]:
        """The frames that are complete, or have waited long enough. They go on while all are silent."""
        while self._moments:
            moment, arrived = self._moments[0]
            newest = (poses[-1][0] for poses in self._poses.values() if poses)
            if moment >= self._last + SPACING:
                if now - arrived < WAIT and any(TOGETHER < moment - time <= MAX_GAP for time in newest):
                    return
                self._last, self._heard = moment, now
                yield self._frame(moment, TOGETHER)
            del self._moments[0]
        if now - self._heard > MAX_GAP + WAIT:
            self._heard, self._last = now - MAX_GAP, max(self._last, now - MAX_GAP - WAIT)
            yield self._frame(self._last, None)

    def _frame(self, moment: float, patience: float | None) -> MocapFrame:
        bodies = []
        for name, poses in self._poses.items():
            pose = None if patience is None else pose_at(reversed(poses), moment, patience)
            why = "" if pose else self._why_lost(name)
            bodies.append(Body(self._ids[name], name, bool(pose), pose or Pose(), why))
        self._count += 1
        return MocapFrame(moment, self._count, bodies)
