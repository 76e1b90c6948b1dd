"""How soon a stop reaches a board's wire, and whether a long run makes anything grow.

python -m benchmarks.safety [--stops N] [--duration SECONDS]
"""

import argparse
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import zmq

from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import Watcher, record_run
from experiments.running.director import Director
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Estop
from testbed.bus.peer import Bus
from testbed.cli import say
from testbed.recording.record_kinds import Health
from tests.faults.rig import CARS, Rig, wait

ESTOP_TARGET, AGENT_TARGET = 20, 500  # ms
GROWTH_TARGET = 1.0  # MB: an allocator's arena, and less than a leak of 200 bytes a step would give
TIMES = 10
HOP = """
import struct, sys, time, zmq
socket = zmq.Context().socket(zmq.PAIR)
socket.connect(sys.argv[1])
while socket.recv():
    socket.send(struct.pack("d", time.monotonic()))
"""
REPORT = """
import pathlib, sys, time, experiments.report
experiments.report.write_report(pathlib.Path(sys.argv[1]))
print(time.process_time(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""

Row = tuple[str, bool]  # a line of a table, and whether its target is met


class Fault(Watcher):
    """Acts once, at a random moment of a step, when both cars are moving."""

    def __init__(self, rig: Rig, act: Callable[[], object]) -> None:
        self._rig, self._act = rig, act
        self.time: float | None = None

    def progress(self, director: Director, now: float) -> None:
        if self.time is None and all(map(self._rig.driving, CARS)):
            time.sleep(random.uniform(0, 0.05))
            self.time = time.monotonic()
            self._act()


def run(rig: Rig, duration: float, fault: Fault | None = None) -> Path:
    rig.make_ready()
    plan = make_plan(rig.lab, read_scenario(rig.folder / "faults.yaml", [f"duration={duration}"]))
    folder, ended = record_run(rig.lab, plan, Path(tempfile.mkdtemp(dir=rig.folder)), watcher=fault)
    if ended.reason and (fault is None or fault.time is None):
        sys.exit(f"the run of {duration:g} s was aborted: {ended.reason}")
    return folder


def delays(rig: Rig, act: Callable[[], object]) -> dict[str, float]:
    """The milliseconds from the act to each car's stop."""
    run(rig, 10, fault := Fault(rig, act))
    assert fault.time is not None
    return {car: 1000 * (rig.changes(car)[1] - fault.time) for car in CARS}


def estops(rig: Rig, runs: int) -> Iterator[float]:
    for _ in range(runs):
        with Bus(rig.access) as bus:
            bus.synchronize(10)
            yield from delays(rig, lambda: bus.send(Estop("the benchmark"))).values()


def agent_failures(rig: Rig, number: signal.Signals, runs: int) -> Iterator[float]:
    def fail() -> None:
        rig.children["target"].send_signal(number)
        wait(lambda: not rig.driving("target"), "the watchdog's stop")
        rig.start("target")

    return (delays(rig, fail)["target"] for _ in range(runs))


def bare_hops(count: int) -> Iterator[float]:
    """One way from this process to an idle one, with no broker and no encryption."""
    with zmq.Context() as context, context.socket(zmq.PAIR) as socket:
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with subprocess.Popen([sys.executable, "-c", HOP, f"tcp://127.0.0.1:{port}"]):
            for number in range(count + 1):
                time.sleep(0.02)
                sent = time.monotonic()
                socket.send(b"stop")
                arrived = float(np.frombuffer(socket.recv())[0])
                if number:  # the first waits for the process to start
                    yield 1000 * (arrived - sent)
            socket.send(b"")


def stop_rows(rig: Rig, stops: int) -> Iterator[Row]:
    few = max(1, stops // 10)
    for name, samples, target in (
        ("`Estop` sent", estops(rig, stops), ESTOP_TARGET),
        ("A bare ZeroMQ hop, as the peer", bare_hops(2 * stops), None),
        ("Target's agent killed", agent_failures(rig, signal.SIGKILL, few), AGENT_TARGET),
        ("Target's agent hung", agent_failures(rig, signal.SIGSTOP, few), AGENT_TARGET),
    ):
        say(name)
        median, p99, worst = np.percentile(values := list(samples), [50, 99, 100])
        row = f"| {name} | {len(values)} | {median:.2f} | {p99:.2f} | {worst:.2f} | {target or ''} |"
        yield row, target is None or p99 <= target


def report_cost(folder: Path) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of a process that writes the report."""
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", REPORT, str(folder)]).split()
    return float(seconds), int(kilobytes) * 1024 / 1e6


def resident(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def growth_rows(rig: Rig, duration: float) -> Iterator[Row]:
    say(f"Runs of {duration:g} s and {TIMES * duration:g} s")
    folders, broker = [], []
    for length in (duration, TIMES * duration):
        folders.append(run(rig, length))
        broker.append(resident(rig.children["broker"].pid))
    runs, memory = [Run(folder, [Health]) for folder in folders], {"broker": broker}
    for name in rig.processes.keys() - memory.keys():
        memory[name] = [
            statistics.median(h.memory for h in r.messages(Health, name)[-20:]) / 1e6 for r in runs
        ]
    for name, (usual, long) in sorted(memory.items()):
        row = f"| {name}'s memory at the end, MB | {usual:.1f} | {long:.1f} | {long - usual:+.1f} |"
        yield f"{row} +{GROWTH_TARGET:g} |", long - usual <= GROWTH_TARGET
    for name, usual, long in zip(("CPU time, s", "peak memory, MB"), *map(report_cost, folders), strict=True):
        row = f"| The report's {name} | {usual:.1f} | {long:.1f} | ×{long / usual:.1f} | ×{TIMES} |"
        yield row, long <= TIMES * usual


def print_table(titles: list[str], rows: Iterator[Row]) -> bool:
    """Say whether every target is met."""
    table = list(rows)
    print("|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")
    print("".join(f"{row if met else row[:-1] + '(missed) |'}\n" for row, met in table), flush=True)
    return all(met for _, met in table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stops", type=int, default=100, help="runs that an emergency stop ends")
    parser.add_argument("--duration", type=float, default=30, help="of the usual run")
    arguments = parser.parse_args()
    if arguments.stops < 1 or arguments.duration < 1:
        parser.error("--stops and --duration must be at least 1")
    stops = [
        "Until the stop is on the wire",
        "Samples",
        "p50, ms",
        "p99, ms",
        "Worst, ms",
        "Limit on p99, ms",
    ]
    growth = ["Run of", f"{arguments.duration:g} s", f"{TIMES * arguments.duration:g} s", "Growth", "Limit"]
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
        prompt = print_table(stops, stop_rows(rig, arguments.stops))
        lean = print_table(growth, growth_rows(rig, arguments.duration))
    sys.exit(0 if prompt and lean else 1)


if __name__ == "__main__":
    main()
