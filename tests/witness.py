"""`witness.py CORE`: for each byte of input, print the most time that the machine lost in any half second.

Time is lost when this process, which outranks the tests, wakes late; when a virtual machine's host withholds
the core; and when something waits for the disk. It shares no code with the lab.
"""

import os
import select
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

PERIOD, WINDOW = 0.02, 0.5


def withheld(core):
    with suppress(OSError):
        line = Path("/proc/stat").read_text().partition(f"cpu{core} ")[2]
        return int(line.split(maxsplit=8)[7]) / os.sysconf("SC_CLK_TCK")
    return 0.0


def waited_for_the_disk():
    with suppress(OSError):
        return int(Path("/proc/pressure/io").read_text().split()[4].removeprefix("total=")) / 1e6
    return 0.0


def watch(core):
    with suppress(AttributeError, OSError):
        os.sched_setaffinity(0, [core])
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    totals = deque(maxlen=round(WINDOW / PERIOD) + 1)
    late, most, woke = 0.0, 0.0, time.monotonic()
    while True:
        totals.append((late, withheld(core), waited_for_the_disk()))
        most = max(most, *(new - old for old, new in zip(totals[0], totals[-1], strict=True)))
        if select.select([0], [], [], 0)[0]:
            if not os.read(0, 1):
                return
            print(most, flush=True)
            most, totals = 0.0, deque([totals[-1]], totals.maxlen)
        select.select([0], [], [], PERIOD)
        before, woke = woke, time.monotonic()
        late += max(woke - before - PERIOD, 0.0)


if __name__ == "__main__":
    watch(int(sys.argv[1]))
