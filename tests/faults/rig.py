"""A deployed lab of real processes whose boards' wires are tapped. `benchmarks.safety` uses it too."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from testbed.bus.routes import BROKER, WORLD
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.lab.process_table import lab_processes, publish_access
from testbed.schema.inventory import Hub

CARS = ("target", "vehicle1")
PATIENCE = 30.0
SCENARIO = """
path: roundabout
speed: 0.5
cars:
  vehicle1: {path: {shape: circle, centre: [-0.45, 0.0], radius: 0.45}, speed: 0.3}
timeline:
  - {at: 0, phase: assisted, position: {noise: 0.11}, service: request}
"""

Enter = Callable[[str], list[str]]


class Command(NamedTuple):
    """A drive command, as it reached a board."""

    time: float
    speed: float


def write_lab(folder: Path, bench_hub: str | None = None) -> Path:
    """Write a scenario and the shipped lab less its parked car: a bench, if its hub's address is given."""
    inventory = open_lab(TEMPLATE / "inventory.yaml").inventory
    devices = {name: replace(inventory.devices[name], host="127.0.0.1") for name in (*CARS, "rsu1")}
    inventory = replace(inventory, devices=devices, hub=Hub(bench_hub or "127.0.0.1"))
    inventory = replace(inventory, backend="bench" if bench_hub else "virtual")
    (folder / "faults.yaml").write_text(SCENARIO)
    (folder / "inventory.yaml").write_bytes(msgspec.json.encode(inventory))
    return folder / "inventory.yaml"


def wait(condition: Callable[[], object], what: str, patience: float = PATIENCE) -> None:
    """Poll until the condition holds."""
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)


def processes_in(folder: Path) -> dict[int, int]:
    """Each live process that was started in this folder, with its parent."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (entry / "cwd").readlink() == folder.resolve():
                found[int(entry.name)] = int((entry / "stat").read_text().rpartition(")")[2].split()[1])
    return found


class Rig:
    """`enter` gives the words that put a command on the host of the named process."""

    def __init__(self, folder: Path, bench_hub: str | None = None, enter: Enter = lambda _: []) -> None:
        self.folder, self.lab = folder, open_lab(write_lab(folder, bench_hub))
        self.processes = {process.name: process for process in lab_processes(self.lab, self.lab.state)}
        self.access = publish_access(self.lab, self.lab.state)
        self.children: dict[str, subprocess.Popen[bytes]] = {}
        self._enter = enter
        self._files = {name: process.link_into(folder / name) for name, process in self.processes.items()}
        self._wire = folder / f"{WORLD}.out"

    def __enter__(self) -> "Rig":
        for name in self.processes:
            self.start(name)
        return self

    def __exit__(self, *_: object) -> None:
        for child in self.children.values():
            child.send_signal(signal.SIGCONT)
            child.terminate()
        try:
            wait(lambda: not processes_in(self.folder), "every process to end", 10)
        finally:
            for name in self.children:
                self.kill(name)

    def spawn(self, name: str, command: Sequence[object], env: Mapping[str, str] = {}) -> None:
        """Start a process on its host, in place of any of that name. It writes to NAME.out and NAME.log."""
        if name in self.children:
            self.kill(name)
        root = str(Path(__file__).parents[2])
        with (self.folder / f"{name}.out").open("ab") as out, (self.folder / f"{name}.log").open("wb") as log:
            self.children[name] = subprocess.Popen(
                [*self._enter(name), *map(str, command)],
                cwd=self.folder,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": root, **env},
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=log,
                bufsize=0,
            )

    def start(self, name: str, program: Sequence[str] = (), env: Mapping[str, str] = {}) -> None:
        """Start or restart one of the lab's processes, as supervisord does."""
        module = "tests.faults.world" if name == WORLD else self.processes[name].module
        self.spawn(name, [sys.executable, *(program or ("-m", module)), self._files[name]], env)

    def kill(self, name: str) -> None:
        """SIGKILL a process, but not its watchdog."""
        with self.children[name] as child:
            child.kill()

    def log(self, name: str) -> str:
        """What a process has written to standard error."""
        return (self.folder / f"{name}.log").read_text()

    def order(self, method: str) -> None:
        """Call a method of `tests.faults.world.TappedWorld`."""
        pipe = self.children[WORLD].stdin
        assert pipe is not None
        pipe.write(f"{method}\n".encode())

    def watchdogs(self, car: str) -> list[int]:
        """The process ids of a car's watchdogs."""
        return [pid for pid, parent in processes_in(self.folder).items() if parent == self.children[car].pid]

    def strays(self) -> set[int]:
        """Every process but the lab's own and one watchdog for each car."""
        own = {self.children[name].pid for name in self.processes}
        return set(processes_in(self.folder)) - own - {pid for car in CARS for pid in self.watchdogs(car)[:1]}

    def make_ready(self) -> None:
        """Wait for the bus, without which a run would start a lab of its own, and forget the wires' past."""
        wait(lambda: "joined" in self.log(BROKER), "the broker")
        self._wire.write_bytes(b"")

    def wire(self, car: str) -> list[Command]:
        """The commands that have reached a car's board."""
        rows = (line.split() for line in self._wire.read_text().split("\n")[:-1])
        return [Command(float(at), float(speed)) for at, name, speed in rows if name == car]

    def changes(self, car: str) -> list[float]:
        """When a car was told to move, then to stand, then to move again, and so on."""
        spells = [(moving, next(group).time) for moving, group in groupby(self.wire(car), _is_moving)]
        return [at for index, (moving, at) in enumerate(spells) if moving or index]

    def driving(self, car: str) -> bool:
        """Whether the last command to reach a car's board told it to move."""
        return len(self.changes(car)) % 2 == 1


def _is_moving(command: Command) -> bool:
    return command.speed != 0
