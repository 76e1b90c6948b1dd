"""Getting an agent's records to the recording, in order and once each, through link outages."""

import math
from collections import deque
from itertools import islice

import msgspec
from msgspec import Struct

from testbed.bus.messages import Records, RecordsAck

CAPACITY = 32_000_000  # bytes of JSON: a quarter of an hour of a target's records
BATCH_BYTES = 64_000  # so that a backlog never stands long in front of a stop
ANSWER_PERIOD = 0.4  # between acknowledgements, each of which costs the air two packets
FIRST_RESEND, LAST_RESEND = (
    1.0,
    4.0,
)  # TCP is mostly slow rather than broken, and then copies only add to its queue

Item = tuple[str, float, bytes]

_encode = msgspec.json.Encoder().encode


class Spool:
    """The agent's side: keeps records until they are acknowledged, dropping the oldest when full."""

    def __init__(self, run: str, boot: str, capacity: int = CAPACITY) -> None:
        self._run, self._boot, self._room = run, boot, capacity
        self._items: deque[Item] = deque()
        self._oldest = 0  # the number of `_items[0]`
        self._sent = 0
        self._full = False
        self._last_progress, self._patience = 0.0, FIRST_RESEND

    @property
    def recorded(self) -> int:
        """How many records were ever added."""
        return self._oldest + len(self._items)

    @property
    def behind(self) -> bool:
        """Whether the last batch was full and has been acknowledged, so that the next need not wait."""
        return self._full and self._sent <= self._oldest

    def add(self, time: float, message: Struct) -> None:
        """Keep a record for delivery."""
        data = _encode(message)
        self._items.append((type(message).__name__, time, data))
        self._room -= len(data)
        while self._room < 0:
            self._drop(1)

    def _drop(self, count: int) -> None:
        for _ in range(count):
            self._room += len(self._items.popleft()[2])
        self._oldest += count

    def acknowledge(self, ack: RecordsAck, now: float) -> None:
        """Let go of what the recording has."""
        if (ack.run, ack.boot) == (self._run, self._boot):
            if (taken := min(ack.next - self._oldest, len(self._items))) > 0:
                self._drop(taken)
                self._last_progress = now
            self._patience = FIRST_RESEND

    def batch(self, now: float) -> Records | None:
        """What to send now: new records, or the oldest again when acknowledgements have ceased."""
        if self._sent <= self._oldest:
            self._sent, self._last_progress = self._oldest, now
        elif now - self._last_progress > self._patience:
            self._sent, self._last_progress = self._oldest, now
            self._patience = min(2 * self._patience, LAST_RESEND)
        elif self._full:  # a backlog goes one batch at a time, at the pace of the link
            return None
        items: list[Item] = []
        size = 0
        for item in islice(self._items, self._sent - self._oldest, None):
            items.append(item)
            size += len(item[2])
            if size >= BATCH_BYTES:
                break
        self._full = size >= BATCH_BYTES
        first, self._sent = self._sent, self._sent + len(items)
        return Records(self._run, self._boot, first, self._oldest, items) if items else None


class Intake:
    """The recording's side, for one life of one agent."""

    def __init__(self) -> None:
        self.next = 0
        self.taken = 0
        self.made = 0  # as far as we have heard
        self._answered = -math.inf

    def take(self, batch: Records) -> list[Item]:
        """The batch's records that are new and in turn."""
        self.next = max(self.next, batch.oldest)
        self.made = max(self.made, batch.first + len(batch.items))
        fresh = batch.items[self.next - batch.first :] if batch.first <= self.next else []
        self.next += len(fresh)
        self.taken += len(fresh)
        return fresh

    def owes_answer(self, batch: Records, now: float) -> bool:
        """Whether to acknowledge this batch: now and then, and each of a backlog, whose next waits."""
        if now - self._answered < ANSWER_PERIOD and sum(len(item[2]) for item in batch.items) < BATCH_BYTES:
            return False
        self._answered = now
        return True
