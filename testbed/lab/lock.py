"""One user at a time on a deployed lab. The kernel frees the lock when its holder dies."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path

from testbed.errors import LabError, require_unix
from testbed.lab.latch import whoami as whoami
from testbed.lab.opening import Lab

_held: set[str] = set()


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Whether this file's lock was free, and so is ours until the context or the process ends."""
    try:
        import fcntl
    except ImportError:  # Windows, where SQLite knows how to lock a file
        import sqlite3

        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as database:
            with suppress(sqlite3.OperationalError):
                database.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            yield database.in_transaction
        return
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            free = True
        except BlockingIOError:
            free = False
        yield free


@contextmanager
def hold(lab: Lab, purpose: str) -> Iterator[None]:
    """Hold the lab, or say who does. A process may nest these, as a sweep does around its runs."""
    require_unix("A lab in real time")
    path = lab.state / "lock"
    if str(path) in _held:
        yield
        return
    lab.state.mkdir(parents=True, exist_ok=True)
    with locked(path) as free:
        if not free:
            raise LabError(
                f"the lab is in use by {path.read_text(encoding='utf-8')}. Wait for it or end that process; "
                "`testbed estop` stops the cars at any time."
            )
        since = datetime.now().astimezone().isoformat(" ", "seconds")
        path.write_text(f"{whoami()} for {purpose} since {since} (process {os.getpid()})", encoding="utf-8")
        _held.add(str(path))
        try:
            yield
        finally:
            _held.discard(str(path))
