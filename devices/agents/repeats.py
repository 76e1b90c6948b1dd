"""Getting Message B through a lossy network: the target asks again, and the SMC answers alike."""

import math
from collections import deque
from statistics import median

from smc.messages import MessageA, MessageB

TRIES = 8  # in a step at most; at 20 % loss each way, all of them fail once in 3,500 steps
ROUND_TRIPS_KEPT = 15
LATE = 1.5  # an answer is overdue after this many usual round trips,
LATEST = 0.4  # or after this share of the step
GIVE_UP = 1.0  # an SMC that has not answered for so long is asked once a step
REQUESTS_KEPT = 10


class Asking:
    """A target's side. The host sends `again` at `wake`."""

    def __init__(self, dt: float) -> None:
        self.wake = math.inf
        self._dt, self._period = dt, dt / TRIES
        self._request: MessageA | None = None
        self._asked = 0.0
        self._unanswered_since = math.inf
        self._answered: int | None = None
        self._round_trips = deque([0.0], maxlen=ROUND_TRIPS_KEPT)

    def sent(self, now: float, request: MessageA) -> None:
        """This step's request has left."""
        self._request, self._asked = request, now
        self._unanswered_since = min(self._unanswered_since, now)
        patience = min(max(LATE * median(self._round_trips), self._period), LATEST * self._dt)
        self._plan(now + patience if now - self._unanswered_since < GIVE_UP else math.inf)

    def again(self, now: float) -> MessageA | None:
        """The request, unless its step is over."""
        assert self._request is not None
        self._plan(now + self._period)
        return self._request if now < self._request.time + self._dt else None

    def is_news(self, now: float, answer: MessageB) -> bool:
        """Take note of an answer, and say whether it is the first for its step."""
        if answer.step == self._answered:
            return False
        self._answered, self._unanswered_since = answer.step, math.inf
        if self._request is not None and answer.step == self._request.step:
            self._round_trips.append(now - self._asked)
            self.wake = math.inf
        return True

    def _plan(self, wake: float) -> None:
        assert self._request is not None
        self.wake = wake if wake < self._request.time + self._dt - self._period / 2 else math.inf


class Answering:
    """The SMC's side, for one target: its recent requests, each served and so charged only once."""

    def __init__(self) -> None:
        self._served: deque[tuple[MessageA, MessageB | None]] = deque(maxlen=REQUESTS_KEPT)

    def keep(self, request: MessageA, answer: MessageB | None) -> None:
        """With no answer, it was refused."""
        self._served.appendleft((request, answer))

    def recall(self, request: MessageA) -> list[MessageB] | None:
        """What to send if this is a repeat, or else None."""
        for earlier, answer in self._served:
            if earlier.step == request.step and earlier == request:
                return [answer] if answer else []
        return None
