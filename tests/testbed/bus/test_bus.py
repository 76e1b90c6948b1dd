"""The bus, through a real broker."""

import fcntl
import os
import re
import time
from contextlib import ExitStack

import pytest
import zmq
from msgspec.structs import replace

from devices.agents.center import Center
from smc.messages import Refusal
from testbed.broker import MAX_MESSAGES_A_SECOND
from testbed.bus.keys import read_pair
from testbed.bus.messages import Estop, Fix, Heartbeat, Start, Truth
from testbed.bus.peer import MAX_MESSAGE, Bus, pack
from tests.labs import plan_of
from tests.support import wait_for
from tests.testbed.bus.network import OFFER, heard_until, running_broker


@pytest.fixture
def raw(broker):
    """A bare socket to the broker, with a peer's key or with none."""
    access, keys, _ = broker
    with ExitStack() as stack:

        def raw(name):
            socket = stack.enter_context(zmq.Context.instance().socket(zmq.DEALER))
            socket.linger = 0
            if name is not None:
                socket.curve_publickey, socket.curve_secretkey = read_pair(keys.file(name))
                socket.curve_serverkey = access.hub_key.encode()
            socket.connect(f"tcp://127.0.0.1:{access.port}")
            return socket

        yield raw


def test_messages_reach_those_who_may_hear_them_under_the_senders_true_name(join):
    mocap, target, vehicle = join("mocap"), join("target"), join("vehicle1")
    truth, fix, other = Truth(1.0, 1, {}), Fix(1.0, 0, 0, 0, 0.1), Fix(2.0, 0, 0, 0, 0.1)
    for message, to in ((truth, ""), (truth, "target"), (fix, "target"), (other, "vehicle1")):
        mocap.send(message, to)
    assert heard_until(target, fix) == [("mocap", fix)]
    assert heard_until(vehicle, other) == [("mocap", truth), ("mocap", other)]


def test_an_observer_cannot_command_a_car(join, broker):
    target, rsu, runner, center = map(join, ("target", "rsu1", "runner", "center"))
    for message in (Start("run", 1.0), Heartbeat("run", 1.0), Fix(1.0, 0, 0, 0, 0.1), Estop("rsu1")):
        rsu.send(message, "target")
    rsu.send(OFFER)
    heard_until(center, OFFER)
    runner.send(marker := Heartbeat("marker", 0.0))
    assert heard_until(target, marker) == [("runner", marker)]
    assert "rsu1 may not send 'Start'" in broker[2].read_text()


def test_the_smc_refuses_a_provider_that_poses_as_another():
    center = Center(plan_of("degrade_gps"))
    (refusal, to), _ = center.receive(0.0, "vehicle2", OFFER)
    assert (refusal, to) == (Refusal("vehicle2", "it spoke as 'rsu1'"), "vehicle2")
    assert not list(center.receive(0.1, "vehicle2", OFFER))


@pytest.mark.parametrize("key", [None, "stranger"])
def test_without_one_of_the_labs_keys_nothing_is_written_or_read(join, raw, broker, key):
    target, runner, outsider = join("target"), join("runner"), raw(key)
    outsider.send(pack(Start("run", 1.0), ""))
    if key:
        wait_for(lambda: "refused a key" in broker[2].read_text(), "the refusal")
    runner.send(Estop("runner"))
    assert not outsider.poll(300)
    runner.send(marker := Heartbeat("marker", 0.0))
    assert [type(message) for _, message in heard_until(target, marker)] == [Estop, Heartbeat]


def test_malformed_and_oversized_messages_harm_nobody(join, raw):
    center, sender = join("center"), raw("rsu1")
    for frame in (
        b"",
        b"\xff\0\xff\0",
        b"Echo\0\0\xc1",
        b"MessageC\0\0\x81\xa1",
        b"MessageC\0\0" + b"\x91" * 9999,
    ):
        sender.send(frame)
    sender.send_multipart([b"a", b"b", b"c"])
    raw("vehicle2").send(pack(replace(OFFER, sensor="x" * MAX_MESSAGE), ""))
    sender.send(pack(OFFER, ""))
    assert heard_until(center, OFFER) == [("rsu1", OFFER)]
    assert not list(center.receive(0.3))


def test_a_flood_is_cut_to_the_limit_and_others_get_through(join, raw):
    center, flooder, honest = join("center"), raw("rsu1"), join("vehicle2")
    began, heard = time.monotonic(), []
    while not flooder.poll(0):
        for _ in range(500):
            flooder.send(pack(OFFER, ""))
        heard += center.receive()
    assert b"messages or 20 MB in a second" in flooder.recv()
    honest.send(marker := replace(OFFER, sensor="vehicle2"))
    heard += heard_until(center, marker)
    assert len(heard) - 1 <= MAX_MESSAGES_A_SECOND * (1 + int(time.monotonic() - began))


def test_secret_keys_are_private_and_in_no_configuration(broker):
    _, keys, log = broker
    configuration = (log.parent / "broker/agent.json").read_bytes()
    for file in keys.folder.iterdir():
        assert file.stat().st_mode & 0o777 == 0o600
        assert file.read_bytes() not in configuration + log.read_bytes()


def test_a_log_that_cannot_be_written_for_now_holds_up_no_message_and_loses_no_line(tmp_path):
    reading, writing = os.pipe()
    os.write(writing, bytes(size := fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)))
    with running_broker(tmp_path, writing) as (access, _, _), os.fdopen(reading, "rb") as log:
        os.close(writing)
        with Bus(access) as bus:
            assert bus.synchronize(30)
        assert re.fullmatch(rb"[-\d]+ [:,\d]+ INFO runner joined\n", log.readline()[size:])
