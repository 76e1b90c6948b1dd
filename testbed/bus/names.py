"""Host names, looked up in a thread: a name server may take seconds, and a control loop has milliseconds."""

import logging
import socket
import threading
import time
from functools import cache

FIRST_RETRY, LAST_RETRY = 0.5, 8.0

log = logging.getLogger(__name__)


class Lookup:
    """`address` is the host's IPv4 address, once it is known. `problem` says why it is not."""

    def __init__(self, host: str) -> None:
        self.host = host
        self.address: str | None = None
        self.problem: str | None = None
        self._thread: threading.Thread | None = None
        try:
            self.address = self._numeric = _resolve(host, socket.AI_NUMERICHOST)
        except (OSError, UnicodeError):
            self._numeric = ""
            self.again()

    def again(self) -> None:
        """Ask once more, since the host may have moved. The old address serves until there is an answer."""
        if not self._numeric and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._ask, name=f"look up {self.host}", daemon=True)
            self._thread.start()

    def _ask(self) -> None:
        pause = FIRST_RETRY
        while True:
            try:
                self.address, self.problem = _resolve(self.host), None
                return
            except (OSError, UnicodeError) as error:
                if self.address is not None:
                    return
                if self.problem is None:
                    log.warning("%s has no address (%s). Correct it in the inventory.", self.host, error)
                self.problem = str(error)
            time.sleep(pause)
            pause = min(2 * pause, LAST_RETRY)


def _resolve(host: str, flags: int = 0) -> str:
    return str(socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_STREAM, 0, flags)[0][4][0])


@cache
def look_up(host: str) -> Lookup:
    """The process's one look-up of this name."""
    return Lookup(host)
