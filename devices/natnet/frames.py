"""From frames as Motive sends them to frames in the z-up world, on the caller's clock."""

import math
from collections import deque

from devices.natnet.wire import RawBody, RawFrame
from devices.readings import Body, MocapFrame
from testbed.clock import ClockMap
from testbed.geometry import Pose

USUAL_LATENCY = 0.005  # from mid-exposure to sending, where the stream does not say
JUMP = 0.5  # a delay this much above the usual means that Motive's time has started afresh


def world_pose(body: RawBody, up_axis: str) -> Pose:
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

    def __init__(self, up_axis: str) -> None:
        self.clock = ClockMap()
        self.ticks_per_second: int | None = None
        self._up_axis = up_axis
        self._delays: deque[float] = deque(maxlen=120)
        self._latest = -math.inf

    def convert(self, frames: list[RawFrame], names: dict[int, str], now: float) -> list[MocapFrame]:
        """Convert the frames that had arrived by `now`."""
        for frame in frames:
            if frame.seconds is not None and math.isfinite(frame.seconds):
                if self._delays and abs(now - frame.seconds - self._delays[-1]) > JUMP:
                    self._delays.clear()
                self._delays.append(now - frame.seconds)
        converted = []
        for frame in frames:
            captured = self._captured(frame, now)
            if captured >= self._latest:
                self._latest = captured
                bodies = [
                    Body(body.id, names.get(body.id), body.tracked, world_pose(body, self._up_axis))
                    for body in frame.bodies
                ]
                converted.append(MocapFrame(captured, frame.number, bodies))
        return converted

    def _captured(self, frame: RawFrame, now: float) -> float:
        latency = USUAL_LATENCY
        if frame.ticks is not None and self.ticks_per_second:
            exposed, _, sent = (ticks / self.ticks_per_second for ticks in frame.ticks)
            if exposed > 0 and 0 <= sent - exposed < JUMP:  # not so when Motive plays a take back
                latency = sent - exposed
                if self.clock.ready and (captured := self.clock.to_local(exposed)) < now + USUAL_LATENCY:
                    return min(captured, now)
        if frame.seconds is None or not math.isfinite(frame.seconds):
            return now - latency
        return min(frame.seconds + min(self._delays), now) - latency
