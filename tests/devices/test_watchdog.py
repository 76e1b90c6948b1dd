"""The watchdog's deadline, without a clock, and its replacement, with real processes."""

import os
import signal
import time
from contextlib import closing

import pytest

from devices import watchdog
from devices.virtual.serial_server import SerialServer
from testbed.schema.inventory import Device, Drive, Safety
from tests.support import wait_for


@pytest.fixture
def car():
    with closing(SerialServer("127.0.0.1")) as port:
        yield (
            Device(
                role="target", rigid_body=1, drive=Drive(driver="kmc", port=f"socket://127.0.0.1:{port.port}")
            ),
            port,
        )


@pytest.mark.parametrize(
    ("safety", "deadline"),
    [
        (Safety(), 0.37),
        (Safety(hub_timeout=0.1), 0.37),
        (Safety(hub_timeout=1), 1.07),
        (Safety(truth_timeout=0.6), 0.67),
    ],
)
def test_it_stops_a_moving_car_a_step_after_the_labs_time_out(car, monkeypatch, safety, deadline):
    reading, writing = os.pipe()
    with (
        closing(watchdog.Watchdog(car[0])) as dog,
        os.fdopen(writing, "wb", 0) as pipe,
        monkeypatch.context() as patch,
    ):
        dog.arm(safety.longest)
        patch.setattr(dog, "_pulses", pipe)
        dog.feed(moving=True)
    pulses, waits, stops = [os.read(reading, 10), b""], [], []
    os.close(reading)
    monkeypatch.setattr(
        watchdog.select, "select", lambda *all: waits.append(all[3]) or ([] if all[3] else [0],)
    )
    monkeypatch.setattr(watchdog.os, "read", lambda *_: pulses.pop(0))
    watchdog.watch(lambda: stops.append(len(waits)) or True)
    assert (waits, stops) == ([None, deadline, None], [2])


@pytest.mark.slow
@pytest.mark.parametrize("in_a_run", [True, False])
def test_a_frozen_one_is_replaced_by_one_that_stops_the_car(car, in_a_run):
    device, port = car
    heard = bytearray()
    with closing(watchdog.Watchdog(device)) as dog:
        frozen = dog._process
        frozen.send_signal(signal.SIGSTOP)
        if in_a_run:
            wait_for(lambda: dog.feed(moving=True) or dog._process is not frozen, "another watchdog", 5)
        else:
            dog.arm()
        assert frozen.wait(5) == -signal.SIGKILL
        dog.feed(moving=True)
        wait_for(lambda: port.poll(lambda data: heard.extend(data) or b"") or heard, "the stop")
    assert heard.startswith(b"\xa5" + bytes(8))


@pytest.mark.slow
def test_one_that_was_held_up_together_with_its_agent_is_kept(car):
    with closing(watchdog.Watchdog(car[0])) as dog:
        first = dog._process
        first.send_signal(signal.SIGSTOP)
        dog.feed(moving=False)
        dog.feed(moving=False)
        time.sleep(watchdog.FROZEN + 0.1)
        dog.feed(moving=False)
        first.send_signal(signal.SIGCONT)
        assert dog._process is first
