"""From a publisher's stamps to our monotonic clock."""

import math
from collections import deque

from devices.ros2.link import Heard
from testbed.schema.ros import Stamped

WINDOW = 10.0  # seconds; far longer than any time-out, so that a backlog never passes for fresh readings
STEP_BACK = 0.05  # a stamp this much before the last means that its clock was set
LATE = 0.1


class Stamps:
    """One publisher's. Its clock's offset is taken from the least delayed of its recent messages."""

    def __init__(self, options: Stamped) -> None:
        self.offset: float | None = None  # this machine's wall clock less the publisher's
        self._options, self._last = options, -math.inf
        self._least: deque[tuple[float, float]] = deque()  # arrivals and delays, both rising
        self._troubles = 0

    def captured(self, heard: Heard) -> float | None:
        """When the reading was taken, or None for a repeat. It is never after its arrival."""
        options, delay = self._options, heard.arrived - heard.stamp
        if options.stamps == "arrival" or not heard.stamp:
            return heard.arrived - options.latency
        if 0 <= self._last - heard.stamp < STEP_BACK:
            self._troubles += 1
            return None
        if heard.stamp < self._last:
            self._least.clear()
        self._last, least = heard.stamp, self._least
        while least and least[-1][1] >= delay:
            least.pop()
        least.append((heard.arrived, delay))
        while least[0][0] < heard.arrived - WINDOW:
            least.popleft()
        self.offset = least[0][1] + heard.wall - heard.arrived
        age = max(heard.wall - heard.stamp, 0.0) if options.stamps == "synchronized" else delay - least[0][1]
        self._troubles = self._troubles + 1 if age > LATE + options.latency else 0
        return heard.arrived - age - options.latency * (options.stamps == "estimated")

    def problem(self, topic: str) -> str | None:
        """Why its readings are too old to use, if they have been for a while."""
        if self._troubles < 20:
            return None
        return (
            f"{topic} comes late for its stamps. Check the network's load; if its clock stands, runs slow "
            "as a simulator's may, or is not synchronized, set the option `stamps: arrival`."
        )
