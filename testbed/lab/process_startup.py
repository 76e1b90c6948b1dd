"""What one of the lab's processes is started with, and the start-up that they all share.

Each is started as `python -m MODULE FOLDER/agent.json`, by supervisord or by a self-contained run.
"""

import argparse
import atexit
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from logging.handlers import QueueHandler, QueueListener
from pathlib import Path
from queue import SimpleQueue

import msgspec
from msgspec import Struct

from testbed.bus.keys import Access
from testbed.errors import LabError, require_unix
from testbed.plugins.kinds import Signalled
from testbed.plugins.shelf import admit_shipped
from testbed.schema.inventory import Backend, Device, OptiTrack

FILE_NAME = "agent.json"
GRACE = 3.0  # how long a process may take to end once its runner has gone


class Configuration(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One process's share of the inventory. It holds no secret, and its paths are relative to `folder`."""

    name: str
    backend: Backend
    access: Access
    listen: str = "127.0.0.1"  # where the broker and the virtual world accept connections
    devices: dict[str, Device] = {}  # a device's own entry; for the virtual world, every entry
    optitrack: OptiTrack | None = None
    plugins: dict[str, str] = {}  # the main file of each plug-in that goes with it, by its name in the lab
    peer_keys: dict[str, str] = {}  # for the broker: public keys by name
    peer_groups: dict[str, list[str]] = {}
    digest: str = ""  # of all the above and of the files that go with it
    location: str = "."  # filled in on reading

    @property
    def folder(self) -> Path:
        """The folder that this configuration was read from."""
        return Path(self.location)


def read_configuration(path: Path) -> Configuration:
    """Read an `agent.json`, and let this process run the plug-ins that came with it."""
    try:
        configuration = msgspec.json.decode(path.read_bytes(), type=Configuration)
    except (OSError, msgspec.DecodeError) as error:
        raise LabError(f"cannot read {path}: {error}. Run `fab deploy` again.") from None
    folder = path.resolve().parent
    admit_shipped(folder, configuration.plugins)
    access = msgspec.structs.replace(
        configuration.access, key_file=str(folder / configuration.access.key_file)
    )
    return msgspec.structs.replace(configuration, access=access, location=str(folder))


def start_process(serve: Callable[[Configuration], None]) -> None:
    """Read the command line and the configuration, then serve until SIGTERM or SIGINT."""
    parser = argparse.ArgumentParser(
        description="One of a lab's processes; `fab deploy` and `experiments.run` start these for you.",
        epilog=f"Example: python -m devices.agents ~/smc-testbed/configurations/NAME/{FILE_NAME}",
    )
    parser.add_argument("configuration", type=Path)
    parser.add_argument("--tethered", action="store_true", help="end when standard input closes")
    arguments = parser.parse_args()
    _log_in_a_thread()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _leave)
    if arguments.tethered:
        threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        require_unix("A lab's process")
        serve(read_configuration(arguments.configuration))
    except LabError as error:
        logging.error("%s", error)
        sys.exit(error.exit_status)


def _log_in_a_thread() -> None:
    """A busy disk or SD card can hold up a write for longer than a car waits for its heartbeat."""
    lines: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", handlers=[QueueHandler(lines)]
    )
    (writer := QueueListener(lines, logging.StreamHandler())).start()
    atexit.register(writer.stop)


def _leave(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second signal must not interrupt stopping the car
    raise Signalled(0)


def _end_with_parent() -> None:
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE)
    os._exit(1)
