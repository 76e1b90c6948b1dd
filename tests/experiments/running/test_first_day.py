"""What a real lab meets and the shipped virtual one does not: hands, slow sensors, Wi-Fi and restarts."""

import heapq
import itertools
import math
import time
from random import Random

import pytest
from msgspec.structs import replace

from devices.agents.host import Host
from devices.agents.part import HOST
from devices.readings import ImuReading
from testbed.bus.messages import Fix, Prepare, Status
from testbed.lab.process_startup import read_configuration
from testbed.lab.process_table import lab_processes
from testbed.recording.record_kinds import Estimate, Notice, StepInput
from testbed.schema.inventory import Virtual, VirtualCamera
from tests.labs import Rig, plan_of, shipped_lab

SERVED = "timeline=[{at: 0, position: {noise: 0.11}, service: request}]"
HUB = {HOST, "runner", "center", "mocap"}


class WiFi(Rig):
    """Each message between a device and the hub takes 5 to 20 ms, in order, and the IMU gives 10 Hz."""

    def __init__(self, plan):
        self._air, self._free, self._order, self._random = [], {}, itertools.count(), Random(0)
        self._imu = itertools.cycle([True] + 9 * [False])
        super().__init__(plan)

    def deliver(self, sender, name, message):
        if isinstance(message, ImuReading) and not next(self._imu):
            return
        if sender == HOST or {sender, name} <= HUB:
            super().deliver(sender, name, message)
            return
        due = max(self._free.get((sender, name), 0), self.now + self._random.uniform(0.005, 0.02))
        self._free[sender, name] = due
        heapq.heappush(self._air, (due, next(self._order), sender, name, message))

    def step(self):
        wake = min(peer.wake for peer in (self.surroundings, self.director, *self.agents.values()))
        if self._air and self._air[0][0] < wake:
            self.now, _, *delivery = heapq.heappop(self._air)
            super().deliver(*delivery)
            self._deliver_all()
        else:
            super().step()


@pytest.mark.parametrize("estimator", ["paper", "robust"])
def test_the_service_works_over_wifi_with_slow_cameras_and_a_slow_imu(estimator):
    slow = {
        name: {
            "camera": replace(device.camera, fps=15),
            "virtual": Virtual(device.virtual.parked, VirtualCamera(latency=0.15)),
        }
        for name, device in shipped_lab().inventory.devices.items()
        if device.camera
    }
    rig = WiFi(
        plan_of(
            "degrade_gps",
            "duration=6",
            "level=[0.06, 0.06, 0.3, 0.35]",
            SERVED,
            f"estimator={estimator}",
            lab=shipped_lab(**slow),
        )
    )
    assert rig.run().director.ended.status == "completed" and not rig.of(Notice)
    steps = rig.of(Estimate)
    assert sum(bool(step.payments) for step in steps) > 0.5 * len(steps)  # a frame is sold once: 15 in 20
    assert not any(step.missed for step in steps)


def test_a_car_that_is_being_carried_to_its_path_starts_only_once_it_stands():
    rig = Rig(plan_of("degrade_gps", "duration=2"))
    car = rig.car()
    y, heading = car.y, car.heading
    while rig.now < 4:
        left = 1 - rig.now / 4
        car.y, car.heading = y - 1.2 * left, heading + 0.6 * left
        rig.step()
        assert rig.director.start is None
    assert rig.run().director.ended.status == "completed"
    assert math.remainder(rig.of(StepInput)[0].initial[2] - heading, math.tau) == pytest.approx(0, abs=0.02)


def test_fixes_on_an_abandoned_runs_timeline_play_no_part_in_the_start():
    rig = Rig(plan_of("degrade_gps", "duration=1"))
    x = rig.car().x
    while "target" not in rig.agents:
        rig.step()
    for number in range(20):
        rig.deliver("mocap", "target", Fix(40 + number / 40, x + 1, 0.0, 0.0, 1e-4))
    assert rig.run().of(StepInput)[0].initial[0] == pytest.approx(x, abs=0.01)


def test_faulty_equipment_that_does_not_hold_up_the_run_is_said_once():
    rig = Rig(plan_of("degrade_gps", "duration=1"))
    fields = dict.fromkeys(Status.__struct_fields__) | {"problem": "there are no weights."}
    for until in (-0.1, 0.3, 0.6):
        rig.deliver("rsu1", "runner", Status(**fields))
        rig.run(until)
    assert rig.run().of(Notice) == [Notice("warning", "rsu1", "rsu1: there are no weights.")]


def test_a_run_is_not_begun_on_a_clock_map_from_before_the_hub_restarted(tmp_path):
    center = next(process for process in lab_processes(shipped_lab(), tmp_path) if process.name == "center")
    host = Host(read_configuration(center.link_into(tmp_path / "center")))
    prepare = Prepare("run", 50.0, plan_of("degrade_gps"))
    with host._bus as bus:
        for age, hub_clock in ((60, 90_000.0), (0, 50.0)):
            for _ in range(5):
                bus.clock.add(sent := time.monotonic() - age, hub_clock, sent + 0.001)
            host._hear_prepare("runner", prepare)
        assert host._run == "run" and host._now() < 60
