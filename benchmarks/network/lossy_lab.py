"""The shipped lab as a bench, with each device in a network namespace whose packets the kernel drops.

Only the bus's port is disturbed and counted. The virtual boards' wires cross the same links, where a real
car's would not.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.network.trees import RUN, SET_UP, SETTINGS, Tree
from experiments.analysis.summary import summarize
from experiments.storage.recorded_run import Run
from testbed.errors import LabError
from testbed.recording.record_kinds import Estimate
from tests.namespaces import Host, Network
from tests.support import program, wait_for

DEVICES = ("target", "rsu1", "vehicle1", "vehicle2")
CARS = ("target", "vehicle1")
TIMELINE = "timeline=[{at: 0, phase: assisted, position: {noise: 0.11}, service: request}]"
STEP = 0.05

# A datagram to port 9 starts a burst on its host, and the kernel ends it.
_BURSTS = """
import socket, sys, time
with socket.socket(type=socket.SOCK_DGRAM) as starter:
    for _ in range(120):
        for host in sys.argv[1:]:
            starter.sendto(b"", (host, 9))
        time.sleep(1)
"""


class Usage(NamedTuple):
    """For each second."""

    packets: dict[str, float]  # that each car sent and received
    cpu: float  # seconds, of the target's agent


class Outcome(NamedTuple):
    """What became of a run."""

    summary: dict[str, Any]
    usage: Usage
    round_trips: list[float]
    unanswered: float  # share of the planned steps, so that a run cut short counts against it


@contextmanager
def lab_network() -> Iterator[Network]:
    """Links that carry TCP as Wi-Fi would: a segment to a packet, under Linux's default CUBIC."""
    with Network(DEVICES) as network:  # type: ignore[no-untyped-call]
        for host in (network.hub, *network.hosts.values()):
            link = "lab" if host is network.hub else "eth0"
            host.ip(f"link set {link} gso_max_segs 1", f"route replace 10.77.0.0/24 dev {link} congctl cubic")
        yield network


class LossyLab(ExitStack):
    """One version's processes, started once for several runs. `safety` is added to its inventory."""

    def __init__(self, tree: Tree, network: Network, safety: str = "") -> None:
        super().__init__()
        self._tree, self._network, self._safety = tree, network, safety
        self._hosts: list[Host] = [network.hub, *network.hosts.values()]
        self._pids: dict[str, int] = {}

    def __enter__(self) -> "LossyLab":
        self._folder = folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        shipped = (self._tree.root / "testbed/template/inventory.yaml").read_text()
        bench = shipped.replace("backend: virtual", "backend: bench", 1)
        bench = bench.replace("laptop.lab.example", self._network.hub.address)
        (folder / "inventory.yaml").write_text(f"{bench}\n{self._safety}\n")
        self._port, table = self._tree.evaluate(SET_UP, folder)
        self._drop("")
        log = self.enter_context((folder / "log").open("wb"))
        for name, (module, file) in table.items():
            child = self._start(name, "-m", module, file, "--tethered", stdin=subprocess.PIPE, stderr=log)
            self._pids[name] = self.enter_context(child).pid
        working = lambda: (folder / "log").read_text().count("the equipment works")  # noqa: E731
        wait_for(lambda: working() > len(DEVICES), "the agents")  # type: ignore[no-untyped-call]
        return self

    def _start(self, name: str, *arguments: object, **pipes: Any) -> "subprocess.Popen[str]":
        host: Any = self._network.hosts.get(name, self._network.hub)
        command = host.command(sys.executable, *arguments)
        return subprocess.Popen(command, cwd=self._tree.root, env=self._tree.environment, text=True, **pipes)

    def _drop(self, condition: str) -> None:
        """From now on, drop the bus's packets that meet this as they arrive, and count all of them."""
        for host in self._hosts:
            near, far = ("dport", "sport") if host is self._network.hub else ("sport", "dport")
            bus = f"iif != lo th {near} {self._port}"
            rules = f"""flush ruleset
                table ip air {{
                    set burst {{ type ipv4_addr; flags dynamic, timeout; }}
                    chain arriving {{
                        type filter hook input priority 0
                        udp dport 9 update @burst {{ ip daddr timeout 100ms }} drop
                        {bus} counter
                        {condition and f"{bus} {condition} drop"}
                    }}
                    chain leaving {{ type filter hook output priority 0; th {far} {self._port} counter; }}
                }}"""
            _nft(host, "-f", "-", input=rules)

    def _totals(self) -> tuple[float, dict[str, int], float]:
        packets = {}
        for car in CARS:
            items = json.loads(_nft(self._network.hosts[car], "-j", "list ruleset"))["nftables"]
            parts = (part for item in items for part in item.get("rule", {}).get("expr", ()))
            packets[car] = sum(part["counter"]["packets"] for part in parts if "counter" in part)
        threads = Path(f"/proc/{self._pids['target']}/task").glob("*/schedstat")
        return time.monotonic(), packets, sum(int(file.read_text().split()[0]) for file in threads) / 1e9

    def usage(self, seconds: float) -> Usage:
        """Watch for this long."""
        began, packets, cpu = self._totals()
        time.sleep(seconds)
        ended, later, more = self._totals()
        span = ended - began
        return Usage({car: (later[car] - packets[car]) / span for car in CARS}, (more - cpu) / span)

    def run(self, estimator: str, seconds: float, trouble: str = "") -> Outcome:
        """`degrade_gps`, degraded and served at every step. `trouble` is a key of `TROUBLES`."""
        out = Path(tempfile.mkdtemp(dir=self._folder))
        settings = [*SETTINGS[estimator], TIMELINE, f"duration={seconds}"]
        self._drop(TROUBLES[trouble])
        with ExitStack() as stack:
            if trouble == "bursts":
                starter = self._start("hub", "-c", _BURSTS, *(host.address for host in self._hosts))
                stack.callback(stack.enter_context(starter).terminate)
            runner = stack.enter_context(
                self._start("hub", "-c", RUN, out, *settings, stdout=subprocess.PIPE)
            )
            assert runner.stdout is not None
            if "running\n" not in runner.stdout and runner.wait():
                raise LabError("the runner failed.")
            usage = self.usage(seconds - 0.5)
            time.sleep(0.5)
            self._drop("")  # or the recording would take long to collect
            runner.communicate()
        summary = summarize(run := Run(out))
        trips = [one.round_trip for one in run.messages(Estimate, "target") if one.round_trip is not None]
        return Outcome(summary, usage, trips, 1 - len(trips) / round(seconds / STEP))


TROUBLES = {
    "": "",
    "5 %": "numgen random mod 100 < 5",
    "20 %": "numgen random mod 100 < 20",
    "bursts": "ip daddr @burst",
}


def _nft(host: Host, *arguments: str, **options: str) -> str:
    return str(host.run(program("nft", "nftables"), *arguments, **options).stdout)  # type: ignore[no-untyped-call]
