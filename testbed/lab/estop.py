"""The emergency stop: a message on every bus that was started from a lab's folder, and a latch there.

It reads no inventory and takes no lock, so that neither a typing error nor a run can stand in its way.
"""

import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from testbed.bus.messages import Estop
from testbed.bus.peer import Bus
from testbed.lab.lock import whoami
from testbed.lab.opening import STATE_NAME
from testbed.lab.process_table import ACCESS_NAME, read_access

PATIENCE = 1.0  # for a broker to answer


def _latch(folder: Path) -> Path:
    return folder / STATE_NAME / "estop"


def engaged(folder: Path) -> str | None:
    """Who stopped the lab in this folder and when, if it is still stopped."""
    try:
        return _latch(folder).read_text(encoding="utf-8") or "someone whose name the disk had no room for"
    except FileNotFoundError:
        return None


def engage(folder: Path, via: str = "testbed estop") -> int:
    """Stop every car and refuse new runs until `release`. Gives the number of buses that took the message."""
    who = f"{whoami()} with {via} at {datetime.now():%H:%M:%S}"
    accesses = (read_access(found.parent) for found in (folder / STATE_NAME).glob(f"*/{ACCESS_NAME}"))
    buses = [Bus(access, [Estop]) for access in accesses if access is not None]
    try:
        _latch(folder).parent.mkdir(exist_ok=True)
        _latch(folder).touch()
        with suppress(OSError):  # an empty file latches too
            _latch(folder).write_text(who, encoding="utf-8")
    finally:  # a full disk must not keep the message from the cars
        reached = _broadcast(buses, Estop(who))
    return reached


def _broadcast(buses: list[Bus], message: Estop) -> int:
    """Repeat the message until each broker has passed it on, which we see by hearing it ourselves."""
    silent, deadline = list(buses), time.monotonic() + PATIENCE
    while silent and time.monotonic() < deadline:
        for bus in list(silent):
            bus.send(message)
            if list(bus.receive(0.002)):
                silent.remove(bus)
    for bus in buses:
        bus.close()
    return len(buses) - len(silent)


def release(folder: Path) -> None:
    """Allow runs again. No car moves until one is started."""
    _latch(folder).unlink(missing_ok=True)
