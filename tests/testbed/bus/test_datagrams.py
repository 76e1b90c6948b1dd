"""The bus on a bad network: a real broker, and a relay that loses, holds, repeats and invents packets."""

import socket
import threading
import time
from itertools import pairwise

import pytest
from msgspec.structs import replace

from devices.agents.center import Center
from smc.messages import MessageC, Refusal
from testbed.bus.channel import Channel
from testbed.bus.knock import ANSWER, KNOCK
from testbed.bus.messages import Estop, Finish, Halt, Heartbeat, Offers, Progress, Start, Stop
from testbed.bus.peer import Bus, pack
from testbed.bus.sealing import fresh_keys
from testbed.bus.wire import Keys
from testbed.lab.process_table import lab_processes, publish_access
from tests.labs import plan_of, shipped_lab
from tests.support import wait_for
from tests.testbed.bus.network import KINDS, OFFER, Relay, heard_until, listen, running_broker

START, MARKER = Start("run", 1.0), Heartbeat("marker", 0.0)


def lost(_):
    return []


def settle(*buses):
    """Wait until datagrams pass, and the broker knows it."""
    passing = lambda bus: bus._channel is not None and bus._channel.confirmed > began  # noqa: E731
    for _ in range(2):
        began = time.monotonic()
        wait_for(lambda: listen(0.01, *buses) is not None and all(map(passing, buses)), "datagrams to pass")


def heard_before_marker(target, runner):
    runner.send(MARKER)
    return [message for _, message in heard_until(target, MARKER)][:-1]


@pytest.fixture
def far(join, relay):
    """The target behind the relay, and the runner."""
    runner, target = join("runner"), join("target", port=relay.port)
    settle(target, runner)
    return target, runner


def sealed(keys, frame, at_broker=False):
    """A datagram with a counter that is ahead of every real one."""
    sent = []
    end = Channel(
        type("Air", (), {"sendto": lambda _, data, __: sent.append(data)})(),
        keys,
        None if at_broker else ("", 1),
    )
    end._seal._sent = 10**9
    end.post(frame, 0.0)
    end.flush(0.0)
    return sent[0]


def test_offers_that_share_a_datagram_reach_the_smc_together_and_are_judged_one_by_one(join):
    settle(center := join("center", [MessageC, Offers]), rsu := join("rsu1"), other := join("vehicle2"))
    batch = Offers([replace(OFFER, frame=0), replace(OFFER, sensor="vehicle2"), OFFER])
    for offer in batch.offers:
        rsu.post(offer)
    list(rsu.receive())
    other.send(OFFER)
    assert heard_until(center, Offers([OFFER])) == [("rsu1", batch), ("vehicle2", Offers([OFFER]))]
    outputs = list(Center(plan_of("degrade_gps")).receive(0.0, "rsu1", batch))
    assert [sent for sent, _ in outputs if isinstance(sent, MessageC)] == batch.offers[::2]
    assert (Refusal("rsu1", "it spoke as 'vehicle2'"), "rsu1") in outputs


def test_a_stalled_connection_holds_up_no_heartbeat(far, relay):
    target, runner = far
    relay.stalled = True
    assert heard_before_marker(target, runner) == []


def test_a_hold_reaches_a_car_whose_datagrams_are_lost(far, relay):
    target, runner = far
    relay.down, hold = lost, Heartbeat("run", 1.0, hold=True)
    runner.send(hold)
    assert heard_until(target, hold) == [("runner", hold)]


@pytest.mark.parametrize("direction", ["to_broker", "to_peer"])
def test_no_key_a_wrong_key_or_another_roles_key_starts_a_car(join, relay, direction):
    target = join("target", **({"port": relay.port} if direction == "to_peer" else {}))
    runner = join("runner", **({"port": relay.port} if direction == "to_broker" else {}))
    rsu = join("rsu1")
    settle(target, runner, rsu)
    down = direction == "to_peer"
    right, others, frame = (
        (target if down else runner)._channel.keys,
        rsu._channel.keys,
        pack(START, "runner" * down),
    )
    forgeries = [frame, right.session + bytes(8) + frame, b"", right.session]
    for keys in (fresh_keys(), others, Keys(right.session, right.down, right.up)):
        forgeries += [sealed(keys, frame, down), sealed(replace(keys, session=right.session), frame, down)]
    for forgery in forgeries:
        getattr(relay, direction)(forgery)
    assert heard_before_marker(target, runner) == []
    getattr(relay, direction)(sealed(right, frame, down))
    assert heard_until(target, START) == [("runner", START)], "this must work, or the rest shows nothing"


@pytest.mark.parametrize("side", ["up", "down"])
def test_reordered_datagrams_count_and_replayed_ones_do_not(join, relay, side):
    target = join("target", **({"port": relay.port} if side == "down" else {}))
    runner = join("runner", **({"port": relay.port} if side == "up" else {}))
    settle(target, runner)
    held, beats = [], [Heartbeat("run" * 99, float(number)) for number in range(20)]
    setattr(relay, side, lambda datagram: [datagram] if len(datagram) < 300 else held.append(datagram) or [])
    for count, beat in enumerate(beats, 1):
        runner.send(beat)
        wait_for(lambda count=count: len(held) == count, "the datagram")
    for datagram in [*reversed(held), *held]:
        (relay.to_peer if side == "down" else relay.to_broker)(datagram)
    assert heard_before_marker(target, runner) == beats[::-1]


def test_a_restarted_broker_gives_new_keys_and_what_was_captured_is_worthless(tmp_path):
    captured = []
    with (
        running_broker(tmp_path) as (access, keys, _),
        Relay(access.port) as relay,
        Bus(replace(access, port=relay.port)) as runner,
    ):
        settle(runner)
        relay.up = lambda datagram: captured.append(datagram) or [datagram]
        runner.send(START)
        settle(runner)
    with (
        running_broker(tmp_path),
        Bus(replace(access, key_file=str(keys.file("target"))), KINDS) as target,
        Bus(access) as again,
    ):
        settle(target, again)
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            for datagram in captured:
                stranger.sendto(datagram, relay.broker)
        assert captured and heard_before_marker(target, again) == []


def test_peers_find_their_way_back_to_a_restarted_broker(tmp_path):
    access = publish_access(shipped_lab(), tmp_path)
    with Bus(access) as runner:
        keys = []
        for _ in range(2):
            with running_broker(tmp_path):
                settle(runner)
                keys.append(runner._channel.keys)
    assert len({key for one in keys for key in (one.up, one.down)}) == 4


def test_datagrams_go_on_while_the_connection_is_dialled_afresh(far, relay):
    target, runner = far
    keys = target._channel.keys
    relay.hang_up()
    wait_for(lambda: heard_before_marker(target, runner) == [] and len(relay.dials) == 2, "a new connection")
    relay.down = lost
    wait_for(
        lambda: runner.send(Stop("run")) or Stop("run") in listen(0.02, target, runner), "a stop over TCP"
    )
    assert target._channel.keys == keys


@pytest.mark.parametrize(
    "stop", [Estop("me"), Stop("run"), Finish("run")], ids=lambda stop: type(stop).__name__
)
@pytest.mark.parametrize("broken", ["neither", "tcp", "udp"])
def test_a_stop_sent_once_comes_once_if_either_way_works(far, relay, stop, broken):
    target, runner = far
    relay.stalled, relay.down = broken == "tcp", lost if broken == "udp" else relay.down
    runner.send(stop)
    heard = [message for _, message in heard_until(target, stop)]
    relay.stalled = False
    assert heard + listen(0.1, target) == [stop]


@pytest.mark.parametrize("broken", ["tcp", "udp"])
def test_a_cars_own_stop_reaches_the_runner_if_either_way_works(far, relay, broken):
    target, runner = far
    relay.stalled, relay.up = broken == "tcp", lost if broken == "udp" else relay.up
    target.send(halted := Progress("run", None, 1.0, Halt("battery", "it is flat")))
    assert heard_until(runner, halted) == [("target", halted)]


@pytest.mark.parametrize("sides", [("up",), ("down",), ("up", "down")], ids="+".join)
@pytest.mark.slow
def test_behind_a_firewall_all_goes_over_tcp_until_it_is_opened(join, relay, sides):
    for side in sides:
        setattr(relay, side, lost)
    runner, target = join("runner"), join("target", port=relay.port)
    wait_for(lambda: listen(0.01, target, runner) is not None and target.blocked, "the verdict")
    assert heard_before_marker(target, runner) == [] and not runner.blocked
    target.send(progress := Progress("run", None, None))
    heard_until(runner, progress)
    relay.up = relay.down = lambda datagram: [datagram]
    settle(target, runner)
    relay.stalled = True
    assert heard_before_marker(target, runner) == [] and not target.blocked
    assert len(relay.dials) == 1


def test_a_firewall_that_closes_later_is_noticed(far, relay):
    target, runner = far
    relay.up = relay.down = lost
    wait_for(lambda: runner.send(MARKER) or MARKER in listen(0.02, target, runner), "heartbeats over TCP")


@pytest.mark.parametrize("size", [1_000, 40_000, 1_000_000])
def test_a_message_too_large_for_one_datagram_arrives(join, size):
    center, rsu = join("center"), join("rsu1")
    settle(center, rsu)
    rsu.send(offer := replace(OFFER, vehicle="x" * size))
    assert heard_until(center, offer) == [("rsu1", offer)]


def test_posted_messages_share_a_datagram(join, relay):
    center, rsu = join("center"), join("rsu1", port=relay.port)
    settle(center, rsu)
    sent, offers = [], [replace(OFFER, frame=frame) for frame in range(8)]
    relay.up = lambda datagram: sent.append(datagram) or [datagram]
    for offer in offers:
        rsu.post(offer)
    list(rsu.receive())
    assert [message for _, message in heard_until(center, offers[-1])] == offers and len(sent) == 1


def test_the_broker_answers_a_knock_and_nothing_else_without_a_key(far, broker):
    with socket.socket(type=socket.SOCK_DGRAM) as door:
        door.settimeout(30)
        for datagram in (ANSWER, bytes(100), KNOCK + b"?", KNOCK):
            door.sendto(datagram, ("127.0.0.1", broker[0].port))
        assert door.recv(100) == ANSWER and len(ANSWER) < len(KNOCK)
        door.settimeout(0.1)
        with pytest.raises(TimeoutError):
            door.recv(100)


def test_a_lab_works_although_another_program_has_its_udp_port(tmp_path):
    port = lab_processes(shipped_lab(), tmp_path)[0].configuration.access.port
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", port))
        with running_broker(tmp_path) as (access, _, log), Bus(access, [Estop]) as runner:
            wait_for(lambda: listen(0.01, runner) is not None and runner.blocked, "the verdict")
            runner.send(Estop("me"))
            heard_until(runner, Estop("me"))
    assert f"UDP port {port} is taken" in log.read_text()


def test_a_name_is_looked_up_once_and_the_loop_does_not_wait_for_it(broker, monkeypatch):
    asked, answer, real = [], threading.Event(), socket.getaddrinfo

    def slow_name_server(host, port, family, kind, protocol, flags):
        if not flags:
            asked.append(host)
            answer.wait(30)
        return real("127.0.0.1" if not flags else host, port, family, kind, protocol, flags)

    monkeypatch.setattr(socket, "getaddrinfo", slow_name_server)
    with Bus(replace(broker[0], host="hub.test")) as one, Bus(replace(broker[0], host="hub.test")) as two:
        one.send(MARKER)
        assert listen(0.1, one, two) == [] and not one.clock.ready
        answer.set()
        settle(one, two)
    assert asked == ["hub.test"]


@pytest.mark.slow
def test_reconnecting_backs_off(tmp_path):
    access = publish_access(shipped_lab(), tmp_path)
    with Relay(access.port) as relay, Bus(replace(access, port=relay.port)) as runner:
        listen(7, runner)
    pauses = [later - earlier for earlier, later in pairwise(relay.dials)]
    assert pauses[0] < 0.7 < min(pauses[-2:])
