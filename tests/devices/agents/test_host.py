"""The real-time host, handed its messages directly."""

import math
import time
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from devices.agents.host import Host
from devices.agents.part import HOST, RESOLUTION
from devices.agents.wiring import Equipment
from devices.readings import DriveReading
from smc.messages import Measurement, MessageA
from testbed.bus.messages import Fix, Prepare
from testbed.lab.process_startup import read_configuration
from testbed.lab.process_table import lab_processes
from tests.labs import plan_of, shipped_lab


@pytest.fixture
def host(tmp_path):
    center = next(process for process in lab_processes(shipped_lab(), tmp_path) if process.name == "center")
    host = Host(read_configuration(center.link_into(tmp_path / "center")))
    with host._bus as bus:
        for _ in range(5):
            bus.clock.add(sent := time.monotonic(), 50.0, sent + 0.001)
        yield host


def test_an_smc_that_has_fallen_behind_skips_the_requests_that_have_piled_up(host):
    host._hear_prepare("runner", Prepare("run", 0.0, plan_of("degrade_gps")))
    served = []
    for step, age in enumerate((30, 2, 0)):
        recorded, asked = host._spool.recorded, host._now() - age
        request = MessageA("target", step, asked, Measurement([], [], []), [0.0] * 4, np.eye(4).tolist(), 2)
        host._hear_request("target", request)
        served.append(host._spool.recorded > recorded)
    assert served == [False, False, True]


class LateBoard(Equipment):
    """Has its reading only for the poll that a step asks for."""

    def poll(self, now, needed=False):
        return [(DriveReading(now, 0.5 if needed else None, None), HOST)]


class OneStep:
    """Like an agent, it steps at any input that is later than its time."""

    def __init__(self, wake):
        self.wake, self.speed = wake, None

    def receive(self, now, sender, message):
        if self.wake < now - RESOLUTION:
            self.tick(now)
        if self.wake < math.inf and isinstance(message, DriveReading):
            self.speed = self.speed or message.speed
        return ()

    def tick(self, now):
        self.wake = math.inf
        return ()


@pytest.mark.parametrize("fixes", [0, 1, 3])
def test_a_step_has_fresh_readings_between_whichever_two_lines_it_falls_due(host, monkeypatch, fixes):
    """Fixes keep their phase, so one that comes just before a step does so for a whole run."""
    ticks = count(time.monotonic(), 1e-4)
    monkeypatch.setattr("devices.agents.host.time", SimpleNamespace(monotonic=lambda: next(ticks)))
    monkeypatch.setattr(host._bus, "receive", lambda *_: [("mocap", Fix(0, 0, 0, 0, 0))] * fixes)
    host._equipment, host._chores_done = LateBoard(), math.inf
    for reads in range(30):
        host._agent = step = OneStep(host._now() + (reads + 0.5) * 1e-4)
        while step.wake < math.inf:
            host._turn()
        assert step.speed == 0.5, reads
