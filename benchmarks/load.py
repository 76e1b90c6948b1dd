"""How many vehicles one SMC process serves over the real bus, each with 30 offers at 20 Hz.

The broker and the SMC are the lab's own processes. This one plays every vehicle, every sensor and the
recorder on the same machine, so the figures are a floor.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random

import numpy as np
from msgspec.structs import replace

from devices.agents.navigator import direct_measurement
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from smc.messages import MessageA, MessageB, MessageC
from testbed.bus.keys import Keyring
from testbed.bus.messages import Prepare, Progress, Records, RecordsAck
from testbed.bus.peer import Bus
from testbed.bus.routes import BROKER, CENTER, RUNNER
from testbed.cli import run_command
from testbed.errors import LabError
from testbed.lab.opening import TEMPLATE, Lab, open_lab
from testbed.lab.process_table import lab_processes, publish_access
from testbed.schema.plan import Plan

SENSORS, STEP, STEPS = 30, 0.05, 200
FLEETS = (1, 10, 15, 20, 25, 30, 40)
PRIOR = np.diag([0.011, 0.011, 0.007, 0.037]).tolist()
ONBOARD = direct_measurement([(0, 0.0, 0.0121), (1, 0.0, 0.0121), (2, 0.0, 0.02), (3, 0.5, 0.01)])


def crowded_lab(vehicles: int) -> tuple[Lab, Plan]:
    """The shipped lab with its target and its RSU multiplied."""
    lab = open_lab(TEMPLATE / "inventory.yaml")
    plan, shipped = make_plan(lab, read_scenario("degrade_gps")), lab.inventory.devices
    cars = {f"car{n}": shipped["target"] for n in range(vehicles)}
    devices = cars | {f"rsu{n}": shipped["rsu1"] for n in range(SENSORS)}
    plan = replace(plan, devices=devices, cars=dict.fromkeys(cars, plan.cars["target"]), events=[])
    return Lab(replace(lab.inventory, devices=devices), lab.file, lab.folder), plan


class Fleet:
    """Every peer but the SMC. The vehicles' steps are spread over the 50 ms, as in independent cars."""

    def __init__(self, plan: Plan, buses: dict[str, Bus]) -> None:
        self.round_trips: list[float] = []
        self.offers: list[int] = []
        self._plan, self._buses, self._random = plan, buses, Random(0)
        self._sensors = [name for name in plan.devices if name not in plan.cars]
        self._epoch = time.monotonic()  # the hub's clock is this machine's
        self._asked: dict[str, tuple[int, float]] = {}

    def run(self) -> None:
        """Open the run, then step every vehicle on time."""
        runner = self._buses[RUNNER]
        while not any(isinstance(message, Progress) for _, message in runner.receive(0.1)):
            runner.send(Prepare("load", self._epoch, self._plan), CENTER)
        start, cars = time.monotonic(), self._plan.targets
        for step in range(STEPS):
            for number, car in enumerate(cars):
                due = start + STEP * (step + number / len(cars))
                self._listen(due)
                self._asked[car] = step, due  # from when it was due, so that falling behind counts as late
                self._buses[car].send(
                    MessageA(car, step, due - self._epoch, ONBOARD, [0, 0, 0, 0.5], PRIOR, 3)
                )
                self._offer(cars[(number + len(cars) // 2) % len(cars)], step)
            self._keep_up()
        self._listen(time.monotonic() + STEP)

    def _offer(self, car: str, frame: int) -> None:
        captured = time.monotonic() - self._epoch - 0.07
        for sensor in self._sensors:
            variance, cost = self._random.uniform(0.002, 0.006), self._random.uniform(1, 3)
            position = direct_measurement([(0, 0.0, variance), (1, 0.0, variance)])
            self._buses[sensor].send(MessageC(sensor, car, frame, captured, position, cost))

    def _listen(self, until: float) -> None:
        while True:
            for car, (step, asked) in list(self._asked.items()):
                for _, b in self._buses[car].receive(min(until - time.monotonic(), 0.001)):
                    if isinstance(b, MessageB) and b.step == step:
                        self.round_trips.append(time.monotonic() - asked)
                        self.offers.append(len(b.offered))
                        del self._asked[car]
            if (left := until - time.monotonic()) <= 0:
                return
            time.sleep(0 if self._asked else left)

    def _keep_up(self) -> None:
        for name in (RUNNER, *self._sensors):
            for _, message in self._buses[name].receive():
                if isinstance(message, Records):
                    ack = RecordsAck(message.run, message.boot, message.first + len(message.items))
                    self._buses[RUNNER].send(ack, CENTER)


def measure(vehicles: int) -> Fleet:
    """Start a broker and an SMC, and load them."""
    lab, plan = crowded_lab(vehicles)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        state = Path(folder)
        for process in lab_processes(lab, state):
            if process.name in (BROKER, CENTER):
                command = [sys.executable, "-m", process.module, str(process.link_into(state / process.name))]
                pipes = subprocess.PIPE, subprocess.DEVNULL
                stack.enter_context(
                    subprocess.Popen([*command, "--tethered"], stdin=pipes[0], stderr=pipes[1])
                )
        access, keys = publish_access(lab, state), Keyring(state / "keys")
        buses = {
            name: stack.enter_context(
                Bus(replace(access, key_file=str(keys.file(name))), [MessageB, Progress, Records])
            )
            for name in (RUNNER, *plan.devices)
        }
        if not all(bus.synchronize(10) for bus in buses.values()):
            raise LabError("the broker did not answer.")
        fleet = Fleet(plan, buses)
        fleet.run()
    return fleet


def main() -> None:
    """Add vehicles until 1 % of deadlines are missed.

    Example: python -m benchmarks.load
    """
    print("| Vehicles | Offers/s | Offers a step | Round trip p50, ms | Over the first | p99, ms | Missed |")
    print("|---|---|---|---|---|---|---|")
    alone = None
    for vehicles in FLEETS:
        fleet = measure(vehicles)
        trips = 1000 * np.array(fleet.round_trips or [np.nan])
        missed = 1 - (trips <= 1000 * STEP).sum() / (STEPS * vehicles)
        p50, p99 = np.percentile(trips, [50, 99])
        alone = alone or p50
        print(
            f"| {vehicles} | {vehicles * SENSORS / STEP:,.0f} | {np.median(fleet.offers or [0]):.0f} "
            f"| {p50:.1f} | {p50 / alone:.1f} × | {p99:.1f} | {missed:.2%} |",
            flush=True,
        )
        if missed >= 0.01:
            break


if __name__ == "__main__":
    run_command(main)
