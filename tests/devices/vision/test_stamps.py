import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.vision.stamps import CaptureClock

EXPOSURES = 100 + np.arange(900) / 30
ARRIVALS = EXPOSURES + 0.07 + np.random.default_rng(0).uniform(0, 0.03, 900)


def timed(method, stamps, arrivals=ARRIVALS):
    """Each frame's error in time, whether it was late, and whether it was restamped."""
    times, late, restamped = np.transpose(list(map(getattr(CaptureClock(), method), stamps, arrivals)))
    return times - EXPOSURES, late.astype(bool), restamped.astype(bool)


@pytest.mark.parametrize("step", [3600, 0.7, -0.2, -0.4, -0.7, -3600])
def test_a_host_stamp_is_kept_and_survives_a_step_of_the_wall_clock(step):
    stamps = EXPOSURES.copy()
    stamps[300:400] += step
    stamps[600], stamps[700] = 0, np.nan
    errors, late, restamped = timed("from_host_clock", stamps)
    assert not errors[stamps == EXPOSURES].any()
    assert abs(errors).max() < 0.03
    assert (restamped == (stamps != EXPOSURES)).all() and not late.any()


def test_a_camera_stamp_loses_the_jitter_of_arrival_through_drift_and_a_wrap():
    stamps = (EXPOSURES * (1 - 1e-4) + 4180) % 4294.967
    errors, late, restamped = timed("from_camera_clock", stamps)
    assert np.diff(stamps).min() < -4000
    assert np.percentile(errors, [0, 90]) == pytest.approx(0.07, abs=0.002)
    assert errors.max() <= 0.1
    assert (late.sum(), restamped.sum()) == (0, 1)


@pytest.mark.parametrize(("method", "unseen"), [("from_host_clock", 0), ("from_camera_clock", 0.07)])
@pytest.mark.parametrize("delay", [0.7, 20])
@pytest.mark.parametrize("frames", [1, 300])
def test_frames_that_are_held_up_keep_their_time_however_long_it_lasts(method, unseen, delay, frames):
    held = delay * np.clip((np.arange(900) - 99) / frames, 0, 1)
    errors, late, restamped = timed(method, EXPOSURES, ARRIVALS + held)
    assert errors[100:] == pytest.approx(unseen, abs=0.005)
    assert late[held > 0.6].all() and not late[held < 0.3].any() and not restamped.any()


@pytest.mark.parametrize("onset", [0, 280])
@pytest.mark.parametrize("bad", [EXPOSURES[299], EXPOSURES[290], 0, 1e9, np.nan])
def test_one_bad_stamp_does_not_make_late_frames_fresh(bad, onset):
    stamps = EXPOSURES.copy()
    stamps[300] = bad
    errors, late, restamped = timed("from_host_clock", stamps, ARRIVALS + 0.7 * (np.arange(900) >= onset))
    assert late[onset:].all() and abs(errors).max() < 0.03
    assert restamped[300] and not restamped[303:].any() and not errors[303:].any()


@pytest.mark.parametrize(("age", "believed"), [(0.7, True), (3600, False)])
def test_a_first_stamp_is_believed_to_be_late_within_reason(age, believed):
    _, late, restamped = timed("from_host_clock", EXPOSURES - age)
    assert late.all() if believed else restamped.all() and not late.any()


@given(st.lists(st.tuples(st.booleans(), st.floats(), st.floats(0, 2))))
def test_whatever_the_stamps_times_are_in_order_and_an_old_one_is_called_late(frames):
    clock, arrived, last = CaptureClock(), 0.0, -10.0
    for on_host, stamp, gap in frames:
        arrived += gap
        capture = (clock.from_host_clock if on_host else clock.from_camera_clock)(stamp, arrived)
        assert last <= capture.time <= arrived
        assert capture.late == (arrived - capture.time > 0.5)
        last = capture.time


@pytest.mark.parametrize("wrong", [3600, 0.25])
def test_right_stamps_are_believed_after_wrong_ones_at_the_start(wrong):
    stamps = EXPOSURES + wrong * (np.arange(900) < 5)
    errors, _, restamped = timed("from_host_clock", stamps, ARRIVALS + 0.2)
    assert not errors[20:].any() and not restamped[20:].any()
