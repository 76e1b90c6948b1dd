"""From frames as Motive sends them to frames in the z-up world, on the caller's clock."""

import math
from collections import deque

from devices.natnet.wire import EDIT_MODE, RawBody, RawFrame
from devices.readings import Body, MocapFrame
from testbed.bus.clock import ClockMap
from testbed.geometry import Pose

USUAL_LATENCY = 0.005  # from mid-exposure to sending, where the stream does not say
SYNC_ERROR = 0.001  # a stamp this far in the future is just the clock map's error
LONGEST_PAUSE = 0.1  # between the caller reading its clock and polling
JUMP = 0.5  # a delay this much above the usual means that Motive's time has started afresh


def world_pose(body: RawBody | Pose, up_axis: str | None) -> Pose:
    """A body's pose with z up."""
    if up_axis == "z":
        return Pose(body.position, body.quaternion)
    (x, y, z), (qx, qy, qz, qw) = body.position, body.quaternion
    return Pose((x, -z, y), (qx, -qz, qy, qw))


class FrameConverter:
    """Stamps frames at mid-exposure, as well as the stream allows. Stamps never go back or pass `now`.

    With echoes in `clock`, a frame's own ticks say when. Without, the least delayed of the recent frames
    ties Motive's running time to ours, which takes out the jitter but not the shortest transit time.
    """

    def __init__(self, up_axis: str | None) -> None:
        self.clock = ClockMap()
        self.ticks_per_second: int | None = None
        self._up_axis = up_axis
        self._delays: deque[float] = deque(maxlen=120)
        self._latest = -math.inf
        self._early: list[RawFrame] = []

    def convert(self, frames: list[RawFrame], names: dict[int, str], now: float) -> list[MocapFrame]:
        """Convert what has arrived. A frame exposed after the caller read `now` waits for the next call."""
        frames, self._early = self._early + frames, []
        while frames and now + SYNC_ERROR < self._by_ticks(frames[-1]) < now + LONGEST_PAUSE:
            self._early.insert(0, frames.pop())
        for frame in frames:
            if frame.seconds is not None:
                if self._delays and abs(now - frame.seconds - self._delays[-1]) > JUMP:
                    self._delays.clear()
                self._delays.append(now - frame.seconds)
        converted = []
        for frame in frames:
            captured = self._by_ticks(frame)
            captured = min(captured, now) if captured <= now + SYNC_ERROR else self._by_arrival(frame, now)
            if captured >= self._latest:
                self._latest = captured
                bodies = [
                    Body(body.id, names.get(body.id), body.tracked, world_pose(body, self._up_axis))
                    for body in frame.bodies
                ]
                converted.append(MocapFrame(captured, frame.number, bodies, bool(frame.flags & EDIT_MODE)))
        return converted

    def _by_ticks(self, frame: RawFrame) -> float:
        """Mid-exposure through the echoes' map, or infinity if that cannot be had."""
        times = self._exposed_and_sent(frame)
        return self.clock.to_local(times[0]) if times and self.clock.ready else math.inf

    def _by_arrival(self, frame: RawFrame, now: float) -> float:
        times = self._exposed_and_sent(frame)
        arrival = now if frame.seconds is None else min(frame.seconds + min(self._delays), now)
        return arrival - (times[1] - times[0] if times else USUAL_LATENCY)

    def _exposed_and_sent(self, frame: RawFrame) -> tuple[float, float] | None:
        """On Motive's clock, if the frame says and is live: a take played back has no fresh exposure."""
        if frame.ticks is None or not self.ticks_per_second:
            return None
        exposed, sent = frame.ticks[0] / self.ticks_per_second, frame.ticks[2] / self.ticks_per_second
        return (exposed, sent) if exposed > 0 and 0 <= sent - exposed < JUMP else None
