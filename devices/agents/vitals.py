"""What a process knows of itself, for `fab status` and the recording."""

import os
import secrets
import time
from collections import Counter
from pathlib import Path

from msgspec import Struct

from devices.readings import DriveReading

RATE_SPAN = 1.0


class Vitals:
    """Uptime, memory, the battery, and how many readings of each kind arrive in a second."""

    def __init__(self) -> None:
        self.boot = secrets.token_hex(4)
        self.started = self._counted_since = time.monotonic()
        self.voltage: float | None = None
        self.memory = resident_memory()  # as of the last `rates`
        self._counts: Counter[str] = Counter()
        self._rates: dict[str, float] = {}

    def count(self, reading: Struct) -> None:
        """Note a reading."""
        self._counts[type(reading).__name__] += 1
        if isinstance(reading, DriveReading) and reading.voltage is not None:
            self.voltage = reading.voltage

    def rates(self, now: float) -> dict[str, float]:
        """Over the last whole second."""
        if (span := now - self._counted_since) >= RATE_SPAN:
            self._rates = {kind: count / span for kind, count in self._counts.items()}
            self._counts, self._counted_since, self.memory = Counter(), now, resident_memory()
        return self._rates


def resident_memory() -> int:
    """In bytes, or 0 on a system without /proc."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0
