"""The live view's process. `experiments.run --live` starts it, and it ends when its standard input closes."""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import msgspec

from experiments.live.picture import HEARS, News, Picture, Setup
from experiments.live.server import Server
from testbed.bus.peer import Bus

NICENESS = 5  # on a busy hub, the agents go first
READ_PERIOD = 0.02  # reading the bus in gulps takes less CPU than waking for each message


def main() -> None:
    """Print the page's address, and serve it."""
    if sys.stdin.isatty() or not (first := sys.stdin.buffer.readline()):
        sys.exit("This is started by a run. Example: python -m experiments.run degrade_gps --live")
    setup = msgspec.json.decode(first, type=Setup)
    server = Server(Picture(setup), Path(setup.folder))
    os.nice(NICENESS)
    threading.Thread(target=_listen, args=(Bus(setup.access, HEARS), server), daemon=True).start()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.url, flush=True)
    for line in sys.stdin.buffer:
        with server.lock, suppress(msgspec.DecodeError):  # a line that was cut off by a full pipe
            server.picture.hear(time.monotonic(), "", msgspec.json.decode(line, type=News))
    server.say_goodbye()


def _listen(bus: Bus, server: Server) -> NoReturn:
    while True:
        heard = list(bus.receive())
        with server.lock:
            for sender, message in heard:
                server.picture.hear(time.monotonic(), sender, message)
        time.sleep(READ_PERIOD)


if __name__ == "__main__":
    main()
