from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.bus.clock import ClockMap


def exchange(clock, remote, start, seconds, delay):
    """Ten echoes a second, with each direction delayed by `delay()`."""
    for step in range(10 * seconds):
        sent = start + step / 10
        arrived = sent + delay()
        received = arrived + delay()
        clock.add(sent, remote(arrived), received)
        assert abs(clock.to_remote(received) - remote(received)) <= 2 * clock.uncertainty(received)
    return received


@given(st.floats(-1e6, 1e6), st.floats(-100e-6, 100e-6), st.integers(0, 1000))
def test_offset_and_drift_are_found_through_wifi_jitter(offset, drift, seed):
    random, clock = Random(seed), ClockMap()

    def remote(local):
        return offset + local * (1 + drift)

    now = exchange(clock, remote, 50.0, 30, lambda: 0.001 + random.expovariate(1 / 0.003))
    assert clock.to_remote(now) == pytest.approx(remote(now), abs=0.001, rel=0)
    assert abs(clock.to_remote(now) - remote(now)) <= clock.uncertainty(now)
    assert clock.drift == pytest.approx(drift, abs=60e-6)
    assert clock.to_local(clock.to_remote(now + 3)) == pytest.approx(now + 3, abs=1e-6)


def test_it_is_ready_only_after_several_echoes_and_grows_uncertain_in_silence():
    clock = ClockMap()
    clock.add(0.0, 7.0, 0.002)
    assert not clock.ready
    now = exchange(clock, lambda local: local + 7, 1.0, 1, lambda: 0.001)
    assert clock.ready and clock.uncertainty(now) < 0.002 and clock.uncertainty(now + 100) > 0.025


def test_it_starts_afresh_when_the_other_clock_restarts():
    clock = ClockMap()
    now = exchange(clock, lambda local: local + 5000, 0.0, 10, lambda: 0.001)
    now = exchange(clock, lambda local: local - 8, now + 0.1, 1, lambda: 0.002)
    assert clock.to_remote(now) == pytest.approx(now - 8, abs=1e-4)


def test_one_very_slow_echo_is_not_a_restart():
    clock = ClockMap()
    now = exchange(clock, lambda local: local + 3, 0.0, 2, lambda: 0.001)
    clock.add(now, now + 3.001, now + 2)
    assert clock.ready and abs(clock.to_remote(now + 2) - (now + 5)) <= clock.uncertainty(now + 2) < 0.002
