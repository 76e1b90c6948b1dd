"""One user at a time on a deployed lab. The kernel frees the lock when its holder dies."""

import fcntl
import getpass
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from testbed.errors import LabError
from testbed.lab.opening import Lab

_held: set[str] = set()


def whoami() -> str:
    """The user of this process, for messages."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"user {os.getuid()}"


@contextmanager
def hold(lab: Lab, purpose: str) -> Iterator[None]:
    """Hold the lab, or say who does. A process may nest these, as a sweep does around its runs."""
    path = lab.state / "lock"
    if str(path) in _held:
        yield
        return
    lab.state.mkdir(parents=True, exist_ok=True)
    with path.open("a+", encoding="utf-8") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LabError(
                f"the lab is in use by {path.read_text(encoding='utf-8')}. Wait for it or end that process; "
                "`testbed estop` stops the cars at any time."
            ) from None
        since = datetime.now().astimezone().isoformat(" ", "seconds")
        file.truncate(0)
        file.write(f"{whoami()} for {purpose} since {since} (process {os.getpid()})")
        file.flush()
        _held.add(str(path))
        try:
            yield
        finally:
            _held.discard(str(path))
