"""Turns a call of a plug-in that does not return into that plug-in's failure."""

import logging
import signal
from traceback import walk_stack
from types import FrameType

from testbed.plugins.plugin import Hung, calls

PERIOD = 1.0
LOOKS = 5  # counted and not timed, so that a process which was frozen has lost only one

log = logging.getLogger(__name__)


class HangAlarm:
    """For a main loop that keeps calling `postpone`. No signal comes unless that loop is stuck."""

    def __init__(self, period: float = PERIOD) -> None:
        self._period, self._is_listening = period, False
        self._looks: dict[FrameType, int] = {}  # how often each call that is under way has been seen

    def __enter__(self) -> "HangAlarm":
        self._displaced = signal.signal(signal.SIGALRM, self._look)
        self._is_listening = True
        return self

    def __exit__(self, *_: object) -> None:
        self._is_listening = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, self._displaced)

    def postpone(self, extra: float = 0.0) -> None:
        """The loop has come round. What it does next may take `extra` seconds more than is usual."""
        if self._is_listening:
            signal.setitimer(signal.ITIMER_REAL, self._period + extra, self._period)

    def _look(self, _: int, frame: FrameType | None) -> None:
        stack = list(walk_stack(frame))
        under_way = calls(stack)
        self._looks = {call: self._looks.get(call, 0) + 1 for call in under_way}
        for call, plugin in under_way.items():
            if not (place := plugin.place(stack)):  # a built-in one, or our own code around the call
                continue
            if self._looks[call] == 2:
                log.warning("%s holds up this agent%s", plugin, place)
            if self._looks[call] >= LOOKS:
                raise Hung(plugin)
