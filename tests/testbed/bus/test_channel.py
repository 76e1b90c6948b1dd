"""Sealing, the replay window, and how frames are packed into datagrams."""

from random import Random

import nacl.bindings
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.bus.channel import COPY_PERIOD, LAPSE, MAX_PIECES, SIZE, Channel
from testbed.bus.sealing import WINDOW, Seal, Window, fresh_keys
from testbed.bus.ways import TWINS_APART, Twins

HUB, CAR = ("192.0.2.1", 5600), ("192.0.2.2", 40000)
seeded = settings(derandomize=True, deadline=None, max_examples=60)


class Air(list):
    """In a socket's place."""

    def sendto(self, datagram, address):
        self.append(datagram)

    def take(self):
        taken, self[:] = list(self), []
        return taken


@pytest.fixture
def ends():
    return make_ends()


def make_ends():
    keys, air = fresh_keys(), Air()
    return Channel(air, keys, HUB), Channel(air, keys), air


def opened(channel, datagrams, now=0.0):
    return [frame for datagram in datagrams for frame in channel.open(datagram, CAR, now) or ()]


def test_libsodium_opens_a_datagram_as_rfc_8439_says():
    keys = fresh_keys()
    datagram = Seal(keys, at_broker=False).close(b"drive")
    assert datagram[:12] == keys.session + (1).to_bytes(8, "big") and b"drive" not in datagram
    decrypt = nacl.bindings.crypto_aead_chacha20poly1305_ietf_decrypt
    assert decrypt(datagram[12:], None, datagram[:12], keys.up) == b"drive"


def test_no_changed_or_cut_datagram_opens_or_moves_the_window():
    keys = fresh_keys()
    peer, broker = Seal(keys, at_broker=False), Seal(keys, at_broker=True)
    datagram = peer.close(b"drive")
    for bit in range(8 * len(datagram)):
        changed = (int.from_bytes(datagram, "big") ^ 1 << bit).to_bytes(len(datagram), "big")
        assert broker.open(changed) is None and broker.open(datagram[: bit // 8]) is None
    assert peer.open(datagram) is None, "nor does one that is sent back to its sender"
    assert [broker.open(datagram), broker.open(datagram)] == [b"drive", None]


@seeded
@given(st.lists(st.integers(0, 3 * WINDOW) | st.integers(WINDOW - 2, WINDOW + 2) | st.integers(0, 2**64 - 1)))
def test_the_window_admits_each_counter_once_unless_it_is_too_old(counters):
    window, seen = Window(), set()
    for counter in [*counters, *counters]:
        fresh = counter not in seen and counter > max(seen, default=0) - WINDOW
        assert window.admits(counter) == fresh
        seen |= {counter}


@seeded
@given(st.lists(st.integers(1, 12_000), unique=True, max_size=6), st.integers())
def test_frames_of_any_length_arrive_once_however_their_datagrams_are_shuffled_and_doubled(lengths, seed):
    (car, hub, air), random = make_ends(), Random(seed)
    frames = [random.randbytes(length) for length in lengths]
    assert all(car.post(frame, 0.0) for frame in frames)
    car.flush(0.0)
    assert all(len(datagram) <= SIZE for datagram in air)
    assert sorted(opened(hub, random.sample(air * 2, 2 * len(air)))) == sorted(frames)


@seeded
@given(
    st.binary(max_size=40)
    | st.builds(b"\x93\xc3\x91\xc4\x01a\x93".__add__, st.binary(min_size=3, max_size=5))
)
def test_nonsense_under_the_right_key_raises_nothing(content):
    keys = fresh_keys()
    frames = Channel(Air(), keys).open(Seal(keys, at_broker=False).close(content), CAR, 0.0)
    assert all(isinstance(frame, bytes) for frame in frames or ())


def test_short_frames_share_a_datagram_and_a_very_long_one_is_left_to_tcp(ends):
    car, _, air = ends
    for number in range(10):
        car.post(b"%100d" % number, 0.0, patience=0.05 - number / 1000)
    assert not air and car.due == pytest.approx(0.041)
    assert not car.post(bytes(MAX_PIECES * SIZE), 0.0)
    car.flush(0.0)
    assert len(air) == 1


def test_the_repeats_of_a_long_frame_fill_each_others_gaps(ends):
    car, hub, air = ends
    frame, tries = Random(0).randbytes(3000), []
    for _ in range(3):
        car.post(frame, 0.0)
        tries.append(air.take())
    assert opened(hub, tries[0][1:]) == []
    assert opened(hub, tries[1][:1]) == [frame]
    assert opened(hub, tries[2][2:]) == [frame], "its answer may have been lost, so it counts again"


def test_copies_ride_in_the_next_datagrams_or_else_go_alone(ends):
    car, hub, air = ends
    car.post(b"alive", 0.0, copies=3)
    car.flush(0.0)
    car.post(b"other", 0.01)
    car.flush(0.01)
    assert car.due == pytest.approx(0.01 + COPY_PERIOD)
    car.flush(car.due)
    car.flush(1.0)
    assert [opened(hub, [datagram]) for datagram in air] == [[b"alive"], [b"alive", b"other"], [b"alive"]]


def test_datagrams_are_used_once_they_pass_both_ways_and_until_tcp_outlasts_them(ends):
    car, hub, air = ends
    for sender, hearer, works in ((car, hub, False), (hub, car, True), (car, hub, True)):
        sender.post(b"echo", 1.0)
        sender.flush(1.0)
        opened(hearer, air.take(), 1.0)
        assert hearer.works(heard_by_tcp=1.0) == works
    assert not hub.works(heard_by_tcp=1.0 + LAPSE)


def test_only_a_new_datagram_moves_a_peers_address(ends):
    car, hub, air = ends
    for _ in range(3):
        car.post(b"echo", 0.0)
        car.flush(0.0)
    elsewhere = ("192.0.2.3", 1)
    opened(hub, air[1:2])
    for datagram in air[:2]:
        hub.open(datagram, elsewhere, 0.0)
    assert hub.address == CAR
    hub.open(air[2], elsewhere, 0.0)
    assert hub.address == elsewhere


@seeded
@given(st.lists(st.booleans()))
def test_a_stop_counts_as_often_as_its_better_way_brought_it(ways):
    twins = Twins()
    counted = sum(not twins.is_second(b"stop", way, 0.0) for way in ways)
    assert counted == max(ways.count(True), ways.count(False))
    assert not twins.is_second(b"stop", ways.count(True) < ways.count(False), TWINS_APART)
