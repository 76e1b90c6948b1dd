"""A network namespace for all that speaks DDS, and the stand-in ROS lab in it."""

import contextlib
import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT, need_root, program, wait_for

SETUP = ROOT / os.environ.get("TESTBED_ROS", ".venv-ros") / "setup.bash"

# Discovery is multicast, and Fast DDS also talks through /dev/shm.
ISOLATE = """
ip link set lo up multicast on; ip route add 224.0.0.0/4 dev lo; mount -t tmpfs none /dev/shm
echo ready; exec cat
"""


class Island(contextlib.ExitStack):
    """A host, as `tests.namespaces.Host` is, with nothing but its own loopback and shared memory."""

    address = "127.0.0.1"

    def __enter__(self):
        need_root("make a network namespace")
        program("ip", "iproute2")
        if not SETUP.exists():
            pytest.skip(f"there is no {SETUP}: run `make test-ros`")
        command = [program("unshare", "util-linux"), "--net", "--ipc", "--mount", "sh", "-ec", ISOLATE]
        env = {**os.environ, "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._holder = self.enter_context(subprocess.Popen(command, env=env, **pipes))
        assert self._holder.stdout.readline() == b"ready\n"
        return self

    def command(self, *arguments):
        enter = f'exec nsenter -t {self._holder.pid} -n -i -m env -C "$PWD" ROS_LOG_DIR=/dev/shm/log "$@"'
        return ["sh", "-c", enter, "-", *map(str, arguments)]


class StandIn(contextlib.ExitStack):
    """`stand_in.py`, running."""

    def __init__(self, island, kind, domain, folder):
        super().__init__()
        self._log = folder / f"{kind}.log"
        self._log.write_text("")
        start = f'source "{SETUP}"; ROS_DOMAIN_ID={domain} exec python "$@"'
        command = island.command(
            "bash", "-c", start, "-", Path(__file__).with_name("stand_in.py"), kind, self._log
        )
        self._process = self.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0))
        wait_for(lambda: self.heard("up") or self._process.poll() is not None, "the stand-in")
        assert self._process.poll() is None

    def heard(self, kind, since=0.0):
        """The time and the values of each such line in its log."""
        lines = map(json.loads, self._log.read_text().split("\n")[:-1])
        return [line[1:] for line in lines if line[0] == kind and line[1] > since]

    @contextlib.contextmanager
    def silenced(self, topic):
        self._process.stdin.write(f"{topic}\n".encode())
        try:
            yield
        finally:
            self._process.stdin.write(f"{topic}\n".encode())


def child_of(parent, word):
    """The id of the one child of this process that has the word in its command line."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            is_child = int((folder / "stat").read_text().rpartition(")")[2].split()[1]) == parent
            found += (
                [int(folder.name)] if is_child and word.encode() in (folder / "cmdline").read_bytes() else []
            )
    (only,) = found
    return only
