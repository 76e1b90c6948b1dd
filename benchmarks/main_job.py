"""`degrade_gps` in real time and in lockstep, beside a bare ZeroMQ round trip over the same four hops."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq

from experiments.analysis.summary import summarize
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import record_run
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Truth
from testbed.bus.peer import Bus
from testbed.cli import run_command
from testbed.errors import LabError
from testbed.lab.opening import STATE_NAME, TEMPLATE, open_lab
from testbed.lab.process_table import ACCESS_NAME, free_port, read_access

MESSAGE_BYTES = 600
MOVED = 0.01


def _curve_socket(kind: int, port: int, secret: bytes, serves: bool) -> "zmq.Socket[bytes]":
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    socket.set(zmq.CURVE_SECRETKEY, secret)
    if serves:
        socket.set(zmq.CURVE_SERVER, 1)
        socket.bind(f"tcp://127.0.0.1:{port}")
    else:
        socket.set(zmq.CURVE_PUBLICKEY, zmq.curve_public(secret))
        socket.set(zmq.CURVE_SERVERKEY, zmq.curve_public(secret))
        socket.connect(f"tcp://127.0.0.1:{port}")
    return socket


def _relay(front: int, back: int, secret: bytes) -> None:
    zmq.proxy(*(_curve_socket(zmq.DEALER, port, secret, True) for port in (front, back)))


def _echo(port: int, secret: bytes) -> None:
    socket = _curve_socket(zmq.DEALER, port, secret, False)
    while True:
        socket.send(socket.recv())


def bare_round_trip() -> float:
    """The median, in ms, through libzmq's own proxy to an echo, at the target's 20 Hz."""
    front, back, secret = free_port(), free_port(), zmq.curve_keypair()[1]
    spawn = multiprocessing.get_context("spawn")
    peers = [
        spawn.Process(target=_relay, args=(front, back, secret)),
        spawn.Process(target=_echo, args=(back, secret)),
    ]
    for peer in peers:
        peer.start()
    times = []
    with _curve_socket(zmq.DEALER, front, secret, False) as socket:
        for _ in range(100):
            began = time.perf_counter()
            socket.send(bytes(MESSAGE_BYTES))
            socket.recv()
            times.append(time.perf_counter() - began)
            time.sleep(0.05)
    for peer in peers:
        peer.terminate()
    return 1000 * float(np.median(times))


def seconds_until_moving(folder: Path, began: float, run: "subprocess.Popen[bytes]") -> float:
    """Watch the run's ground truth until the target has moved from its place on the path."""
    while not (found := list((folder / STATE_NAME).glob(f"*/{ACCESS_NAME}"))) and run.poll() is None:
        time.sleep(0.05)
    access, first = read_access(found[0].parent) if found else None, None
    if access is not None:
        with Bus(access, [Truth]) as bus:
            while run.poll() is None:
                for _, truth in bus.receive(0.1):
                    if "target" in truth.cars:
                        first = first or truth.cars["target"]
                        if np.hypot(*np.subtract(truth.cars["target"].position, first.position)[:2]) > MOVED:
                            return time.monotonic() - began
    raise LabError("the run ended before the car moved.")


def real_time(estimator: str, settings: list[str]) -> tuple[float, float, float, float, float]:
    """Seconds until the car moves; round trip p50 and p99 and service p50, in ms; share of misses."""
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.monotonic()
        command = [
            sys.executable,
            "-m",
            "experiments.run",
            "degrade_gps",
            "--estimator",
            estimator,
            *settings,
        ]
        with subprocess.Popen([*command, "--out", "run"], cwd=folder, stdout=subprocess.DEVNULL) as run:
            moving = seconds_until_moving(folder, began, run)
        if run.returncode:
            raise LabError("the run failed.")
        summary = summarize(Run(folder / "run"))
    trip, timing = summary["timing"]["round_trip_ms"], summary["timing"]
    missed = timing["deadline_misses"] / summary["service"]["steps"]
    return moving, trip["p50"], trip["p99"], timing["selection_ms"]["p50"], missed


def lockstep_speed(estimator: str, settings: list[str]) -> float:
    """The scenario's seconds for each second of stepping and recording; the median of three runs."""
    lab = open_lab(TEMPLATE / "inventory.yaml")
    plan, speeds = make_plan(lab, read_scenario("degrade_gps", [f"estimator={estimator}", *settings])), []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            record_run(lab, plan, Path(folder), fast=True)
            speeds.append(plan.duration / (time.perf_counter() - began))
    return float(np.median(speeds))


def main() -> None:
    """Time the main job under both estimators.

    Example: python -m benchmarks.main_job
    """
    bare = bare_round_trip()
    columns = []
    # At the paper's levels the robust estimator buys nothing, so it is given one that needs the cameras.
    for estimator, settings in (("paper", []), ("robust", ["level=[0.04,0.04,0.3,0.35]"])):
        moving, p50, p99, serving, missed = real_time(estimator, [f"--set={setting}" for setting in settings])
        columns.append(
            [moving, p50, p99, serving, p50 / bare, 100 * missed, lockstep_speed(estimator, settings)]
        )
    rows = [
        ("Command to moving car, s", "≤ 8"),
        ("A→B round trip p50, ms", "≤ 2"),
        ("A→B round trip p99, ms", "≤ 10"),
        ("The SMC's share of it, p50, ms", ""),
        (f"Round trip p50 over bare ZeroMQ's {bare:.2f} ms", ""),
        ("Deadlines missed, %", "< 1"),
        ("Lockstep, × real time", "≥ 15"),
    ]
    print(f"| On {os.cpu_count()} cores | `paper` | `robust` | Target |\n|---|---|---|---|")
    for (label, target), paper, robust in zip(rows, *columns, strict=True):
        print(f"| {label} | {paper:.2f} | {robust:.2f} | {target} |")


if __name__ == "__main__":
    run_command(main)
