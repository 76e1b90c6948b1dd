import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.vision.stamps import CaptureClock

EXPOSURES = 100 + np.arange(900) / 30
ARRIVALS = EXPOSURES + 0.07 + np.random.default_rng(0).uniform(0, 0.03, 900)


def test_a_host_stamp_is_kept_and_survives_a_step_of_the_wall_clock():
    stamps = EXPOSURES.copy()
    stamps[300:330] += 3600
    stamps[600] = 0
    errors = np.array(list(map(CaptureClock().from_host_clock, stamps, ARRIVALS))) - EXPOSURES
    assert not errors[stamps == EXPOSURES].any()
    assert abs(errors).max() < 0.02


def test_a_camera_stamp_loses_the_jitter_of_arrival_through_drift_and_a_wrap():
    stamps = (EXPOSURES * (1 + 1e-4) + 4180) % 4294.967
    errors = np.array(list(map(CaptureClock().from_camera_clock, stamps, ARRIVALS))) - EXPOSURES
    assert np.diff(stamps).min() < -4000
    assert np.percentile(errors, [0, 90]) == pytest.approx(0.07, abs=0.002)
    assert errors.max() <= 0.1


@given(st.lists(st.tuples(st.booleans(), st.floats(), st.floats(0, 2))))
def test_whatever_the_stamps_times_are_in_order_and_just_before_arrival(frames):
    clock, arrived, last = CaptureClock(), 0.0, -1.0
    for on_host, stamp, gap in frames:
        arrived += gap
        captured = (clock.from_host_clock if on_host else clock.from_camera_clock)(stamp, arrived)
        assert max(last, arrived - 0.501) <= captured <= arrived
        last = captured
