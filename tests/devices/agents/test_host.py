"""The real-time host, handed its messages directly."""

import time

import numpy as np

from devices.agents.host import Host
from smc.messages import Measurement, MessageA
from testbed.bus.messages import Prepare
from testbed.lab.process_startup import read_configuration
from testbed.lab.process_table import lab_processes
from tests.labs import plan_of, shipped_lab


def test_an_smc_that_has_fallen_behind_skips_the_requests_that_have_piled_up(tmp_path):
    center = next(process for process in lab_processes(shipped_lab(), tmp_path) if process.name == "center")
    host, served = Host(read_configuration(center.link_into(tmp_path / "center"))), []
    with host._bus as bus:
        for _ in range(5):
            bus.clock.add(sent := time.monotonic(), 50.0, sent + 0.001)
        host._hear_prepare("runner", Prepare("run", 0.0, plan_of("degrade_gps")))
        for step, age in enumerate((30, 2, 0)):
            recorded, asked = host._spool.recorded, host._now() - age
            request = MessageA(
                "target", step, asked, Measurement([], [], []), [0.0] * 4, np.eye(4).tolist(), 2
            )
            host._hear_request("target", request)
            served.append(host._spool.recorded > recorded)
    assert served == [False, False, True]
