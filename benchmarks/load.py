"""How many vehicles one SMC process serves over the real bus, each with 30 offers at 20 Hz.

The broker and the SMC are the lab's own processes. This one plays every vehicle, every sensor and the
recorder on the same machine, so the figures are a floor. `benchmarks.network` looks for the most.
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

from benchmarks.network.trees import SETTINGS
from devices.agents.center import Center
from devices.agents.navigator import Navigator
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from smc.messages import Measurement, MessageA, MessageB, MessageC
from smc.plain import direct_measurement
from testbed.bus.keys import Keyring
from testbed.bus.messages import Prepare, Progress, Records, RecordsAck
from testbed.bus.peer import Bus
from testbed.bus.routes import BROKER, CENTER, RUNNER
from testbed.errors import LabError
from testbed.lab.opening import TEMPLATE, Lab, open_lab
from testbed.lab.process_table import lab_processes, publish_access
from testbed.recording.record_kinds import Reading, StepInput
from testbed.schema.plan import Plan

SENSORS, STEP, STEPS = 30, 0.05, 200
POSITION = [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0]]
PRIOR = np.diag([0.011, 0.011, 0.007, 0.037]).tolist()
ONBOARD = direct_measurement([(0, 0.0, 0.0121), (1, 0.0, 0.0121), (2, 0.0, 0.02), (3, 0.5, 0.01)])


def crowded_lab(vehicles: int, estimator: str) -> tuple[Lab, Plan]:
    """The shipped lab with its target and its RSU multiplied."""
    lab = open_lab(TEMPLATE / "inventory.yaml")
    plan, shipped = make_plan(lab, read_scenario("degrade_gps", SETTINGS[estimator])), lab.inventory.devices
    cars = {f"car{n}": shipped["target"] for n in range(vehicles)}
    devices = cars | {f"rsu{n}": shipped["rsu1"] for n in range(SENSORS)}
    plan = replace(plan, devices=devices, cars=dict.fromkeys(cars, plan.cars["target"]), events=[])
    return Lab(replace(lab.inventory, devices=devices), lab.file, lab.folder), plan


def offer(sensor: str, car: str, frame: int, now: float, random: Random) -> MessageC:
    """A position from a frame of usual age, at a drawn price and variance."""
    variance, cost = 0.002 + 0.004 * random.random(), 1 + 2 * random.random()
    position = Measurement(POSITION, [[variance, 0.0], [0.0, variance]], [0.0, 0.0])
    return MessageC(sensor, car, frame, now - 0.07, position, cost)


def usual_request(plan: Plan) -> MessageA:
    """Under `robust` it is a real filter's after a second of service, with the sensors' errors in it."""
    if plan.estimator == "paper":
        return MessageA("", 0, 0.0, ONBOARD, [0, 0, 0, 0.5], PRIOR, 3)
    car, center, random = plan.targets[0], Center(plan).service, Random(0)
    navigator: Navigator | None = None
    for step in range(20):
        now, zero = step * STEP, [0.0]
        readings = Reading(now, 2 * zero, 0.0121), Reading(now, zero, 0.0), Reading(now, zero, 0.0)
        inputs = StepInput(step, now, 2 * zero, *readings, plan.level, None, None if step else 4 * zero)
        navigator = navigator or Navigator(car, plan, inputs)
        for number in range(SENSORS):
            center.offer(offer(f"rsu{number}", car, step, now, random), now)
        a = navigator.step(inputs)
        assert isinstance(a, MessageA)
        b = center.serve(a, now)
        assert isinstance(b, MessageB)
        navigator.accept(b)
        navigator.close()
    assert isinstance(a, MessageA)
    return replace(a, accepted=None)


class Fleet:
    """Every peer but the SMC. Steps and frames are spread over the 50 ms, as in independent devices."""

    def __init__(self, plan: Plan, buses: dict[str, Bus]) -> None:
        self.round_trips: list[float] = []
        self._plan, self._buses, self._random = plan, buses, Random(0)
        self._cars, self._request = plan.targets, usual_request(plan)
        self._epoch = time.monotonic()  # the hub's clock is this machine's
        self._asked: dict[str, tuple[int, float]] = {}

    def run(self) -> None:
        """Open the run, then have every vehicle step and every sensor offer on time."""
        runner = self._buses[RUNNER]
        while not any(isinstance(message, Progress) for _, message in runner.receive(0.1)):
            runner.send(Prepare("load", self._epoch, self._plan), CENTER)
        sensors = [name for name in self._plan.devices if name not in self._plan.cars]
        turns = sorted(
            ((number + shift) / len(group), name)
            for group, shift in ((self._cars, 0.0), (sensors, 0.5))
            for number, name in enumerate(group)
        )
        start = time.monotonic()
        for step in range(STEPS):
            for phase, name in turns:
                self._listen(due := start + STEP * (step + phase))
                if name in self._plan.cars:
                    self._asked[name] = step, due  # so that falling behind counts as late
                    self._buses[name].send(
                        replace(self._request, vehicle=name, step=step, time=due - self._epoch)
                    )
                else:
                    self._offer(name, step)
                    self._take_records()
        self._listen(time.monotonic() + STEP)

    def _offer(self, sensor: str, frame: int) -> None:
        """As an observer's host does, with all that it has made of one frame."""
        bus, now = self._buses[sensor], time.monotonic() - self._epoch
        for car in self._cars:
            bus.post(offer(sensor, car, frame, now, self._random))
        list(bus.receive())

    def _listen(self, until: float) -> None:
        """The SMC answers in order, so only the oldest request is waited for."""
        while self._asked:
            car, (step, asked) = min(self._asked.items(), key=lambda item: item[1][1])
            answers = [b for _, b in self._buses[car].receive(until - time.monotonic()) if b.step == step]
            if answers and (
                len(answers[0].offered) > 0.9 * SENSORS or step < 2
            ):  # lost offers lighten the work
                self.round_trips.append(time.monotonic() - asked)
            if answers or time.monotonic() - asked > STEP:
                del self._asked[car]
            elif time.monotonic() >= until:
                return
        time.sleep(max(0.0, until - time.monotonic()))

    def _take_records(self) -> None:
        for _, message in self._buses[RUNNER].receive():
            if isinstance(message, Records):
                ack = RecordsAck(message.run, message.boot, message.first + len(message.items))
                self._buses[RUNNER].send(ack, CENTER)


def measure(vehicles: int, estimator: str = "paper") -> Fleet:
    """Start a broker and an SMC, and load them."""
    lab, plan = crowded_lab(vehicles, estimator)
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
                Bus(
                    replace(access, key_file=str(keys.file(name))),
                    [Progress, Records] if name == RUNNER else [MessageB],
                )
            )
            for name in (RUNNER, *plan.devices)
        }
        if not all(bus.synchronize(10) for bus in buses.values()):
            raise LabError("the broker did not answer.")
        fleet = Fleet(plan, buses)
        fleet.run()
    return fleet
