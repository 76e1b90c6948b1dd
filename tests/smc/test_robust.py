import math

import msgspec
import numpy as np
import pytest

from smc.estimator import make_estimator
from smc.levels import TESTBED_LEVELS
from smc.messages import Measurement, MessageC
from smc.models import Unicycle
from smc.noise import CameraNoise, NoiseFigures
from smc.robust.center import MOST_SOURCES
from smc.service import Service
from tests.smc.lap import DT, Lap, drift, dropout, faulty_rsu, freeze, offset, position, score

NO_READING = Measurement([], [], [])
few_cameras = pytest.mark.parametrize(
    "cameras", [1, *(pytest.param(n, marks=pytest.mark.long) for n in (2, 3))]
)


class Straight:
    """A car that believes it drives along x from the origin, and is offered exact positions."""

    def __init__(self, speed=0.0, variance=0.001, camera=None, selector="all", level=2):
        figures = NoiseFigures(cameras={"a": camera} if camera else {})
        self.car = make_estimator(
            "robust", Unicycle(), figures.process, [0, 0, 0, speed], [variance] * 4, dt=DT
        )
        self.service = Service(TESTBED_LEVELS, estimator="robust", selector=selector, figures=figures)
        self.speed, self.level, self.step = speed, level, 0

    def offer(self, sensor, measurement, captured, cost=1.0):
        frame = round(1000 * captured)
        assert (
            self.service.offer(MessageC(sensor, "car", frame, captured, measurement, cost), captured) is None
        )

    def advance(self, lost=False, fix=None, **seen):
        """One step, in which each named sensor sees the car at the given x."""
        self.step += 1
        time = self.step * DT
        self.car.predict((0.0, 0.0))
        self.car.update(Measurement([[0, 0, 1, 0], [0, 0, 0, 1]], [[0.02, 0], [0, 0.01]], [0, self.speed]))
        if fix is not None:
            self.car.update(position(fix, 0.0, 0.0121))
        for cost, (sensor, x) in enumerate(seen.items(), 1):
            self.offer(sensor, position(x, 0.0), time, cost)
        b = self.service.serve(self.car.request("car", self.step, time, self.level), time)
        if not lost:
            self.car.accept(b)
        return b


def test_late_and_out_of_order_frames_are_used_at_their_capture_time_and_once():
    run = Straight(speed=1.5)
    for _ in range(6):
        run.advance()
    for captured in (0.27, 0.18):
        run.offer("a", position(1.5 * captured, 0.0), captured)
        assert run.advance().selected == ["a"]
        assert run.car.state[0] == pytest.approx(1.5 * run.step * DT, abs=1e-6)
    assert run.advance().offered == [] and run.service.ledger == {"a": 2.0}


def test_doubt_about_the_capture_time_widens_the_box_along_the_motion_only():
    sure, unsure = (
        Straight(1.5, 0.01, CameraNoise(latency_jitter=jitter)).advance(a=0.075).bounds
        for jitter in (0.0, 0.04)
    )
    assert unsure[0] > 1.3 * sure[0] and unsure[1] == pytest.approx(sure[1])


def test_a_calibrated_bias_is_taken_off_and_a_boastful_variance_raised():
    b = Straight(variance=1.0, camera=CameraNoise(bias=(0.2, 0.0), variance=0.006)).advance(a=0.2)
    assert b.estimate[0] == pytest.approx(0.0, abs=1e-9)
    assert 0.006 < b.covariance[0][0] < 0.0075  # a sensor that was never heard before may be faulty


@pytest.mark.parametrize(("claimed", "counted"), [(0.0015, 0.018), (0.01, 0.03)])
def test_a_fitted_variance_grows_as_the_cameras_confidence_falls(claimed, counted):
    run = Straight(variance=10.0, camera=CameraNoise(variance=0.006))
    run.service.offer(MessageC("a", "car", 1, DT, position(0.0, 0.0, 3 * claimed), 1.0, inflation=3.0), DT)
    assert counted < run.advance().covariance[0][0] < 1.2 * counted


def test_buying_the_same_camera_again_adds_little_and_the_selector_knows():
    lasting, fleeting = Straight(variance=1.0), Straight(variance=1.0, camera=CameraNoise(correlation_time=0))
    for _ in range(10):
        slow, fast = lasting.advance(a=0.0), fleeting.advance(a=0.0)
    added = slow.covariance[0][0] - fast.covariance[0][0]  # both allow that a lone newcomer is faulty
    assert fast.covariance[0][0] < 0.0015 and added == pytest.approx(0.75 * 0.0015, rel=0.15)

    run = Straight(variance=1.0, selector="certified", level=[0.1, 0.1, 9.0, 9.0])
    for _ in range(5):
        run.advance(a=0.0)
    b = run.advance(a=0.0, b=0.0)
    assert (b.selected, b.verdict) == (["b"], "met")


def test_the_state_grows_only_with_the_sensors_in_use():
    run = Straight(variance=0.01, camera=CameraNoise(correlation_time=0.1), selector="certified")
    assert [source.name for source in run.advance(a=0.0, b=0.0, c=0.0).errors.sources] == ["a"]
    assert [run.advance().errors.sources for _ in range(8)][-1] == []


def test_more_sensors_than_the_state_holds_do_not_make_the_filter_overconfident():
    run, names = Straight(variance=1.0), [f"s{j}" for j in range(30)]
    for _ in range(10):
        b = run.advance(**dict.fromkeys(names, 0.0))
    assert len(b.selected) == 30 and len(b.errors.sources) == MOST_SOURCES
    assert b.covariance[0][0] > 0.9 * 0.0015 / 30
    for _ in range(8):
        b = run.advance(newcomer=0.0)
    assert "newcomer" in [source.name for source in b.errors.sources]


def test_an_outlier_is_not_paid_for_and_the_next_best_is_bought_at_once():
    run = Straight(variance=0.003, selector="certified")
    b = run.advance(cheap=0.5, dear=0.0)
    assert (b.rejected, b.payments, b.verdict) == (["cheap"], {"dear": 2}, "met")


def test_angles_are_wrapped_before_the_gate():
    run = Straight()
    run.offer("a", Measurement([[0, 0, 1, 0]], [[0.001]], [math.tau - 0.01]), DT)
    run.offer("b", Measurement([[0, 0, 1, 0]], [[0.001]], [1.0]), DT)
    b = run.advance()
    assert (b.selected, b.rejected) == (["a"], ["b"]) and -0.01 < b.estimate[2] < 0


def test_a_failing_provider_is_not_bought_until_it_has_recovered():
    run = Straight()
    rejected = [run.advance(a=x, b=0.0).rejected for x in [0.0, 0.4, 0.0] + [0.4] * 10 + [0.0] * 10]
    assert rejected[:13] == [[], ["a"], []] + [["a"]] * 10 and rejected[-5:] == [[]] * 5


@pytest.mark.parametrize("sensors", ["ab", "abc"])
@pytest.mark.parametrize("lossy", [False, True])
def test_a_car_that_was_carried_off_is_found_again(sensors, lossy):
    run = supported(0.5)
    for step in range(2, 20):
        b = run.advance(lost=lossy and step < 19, **dict.fromkeys(sensors, x := 2.0 + 0.5 * step * DT))
    assert b.rejected == [] and abs(run.car.state[0] - x) < 0.03


def test_without_cameras_the_box_holds_through_a_jump_of_the_fix():
    result = score(2, cameras=0, onboard_fault=offset(x=1.0), duration=8)
    assert result.coverage >= 0.95 and result.rmse < 0.15


@pytest.mark.parametrize(("off", "least"), [(0.08, 0.95), (0.3, 0.85)])
def test_a_lone_camera_casts_doubt_on_a_fine_fix_that_was_off_before_the_session(off, least):
    case = {"cameras": 1, "gps_sigma": 0.01, "correlation_time": 0, "duration": 4}
    assert score(3, start=0.5, onboard_fault=offset(x=off, start=0), **case).coverage >= least


def supported(speed):
    """A car whose track a camera has just confirmed."""
    run = Straight(speed, variance=1e-4)
    assert run.advance(a=speed * DT + 0.01).selected == ["a"]
    return run


@pytest.mark.parametrize("speed", [0.0, 0.5])
@pytest.mark.parametrize(("sensors", "fix"), [("ab", True), ("a", True), ("a", False)])
def test_cameras_that_mistake_a_post_for_the_car_do_not_overrule_it(speed, sensors, fix):
    run = supported(speed)
    for step in range(2, 40):
        b = run.advance(fix=speed * step * DT if fix else None, **dict.fromkeys(sensors, 3.0))
        assert b.selected == [] and abs(b.estimate[0] - speed * step * DT) < 0.05
        assert b.bounds[0] < 0.35 or not fix


def test_cameras_that_are_wrong_in_different_places_are_no_majority():
    run = supported(0.5)
    for step in range(2, 30):
        x = 0.5 * step * DT
        assert run.advance(fix=x, a=x + 2.0, b=x + 3.0).selected == []


@pytest.mark.slow
def test_at_speed_with_late_correlated_cameras_robust_holds_where_paper_does_harm():
    case = {"speed": 1.5, "latency": 0.1, "duration": 10}
    paper = score(2, estimator="paper", level=TESTBED_LEVELS[2], **case)
    robust = score(4, level=(0.06, 0.06, 0.3, 0.35), **case)
    assert paper.coverage < 0.7 and paper.rmse > paper.onboard_rmse
    assert robust.coverage >= 0.95 and robust.rmse < robust.onboard_rmse and robust.bound <= 0.065


@pytest.mark.slow
def test_the_box_holds_on_a_lossy_link():
    result = score(3, loss=0.2, level=(0.06, 0.06, 0.3, 0.35))
    assert result.coverage >= 0.95 and result.rmse < result.onboard_rmse


@pytest.mark.parametrize("correlation_time", [0.0, 1.0])
@pytest.mark.slow
def test_uncalibrated_cameras_work_on_the_defaults(correlation_time):
    result = score(1, calibrated=False, correlation_time=correlation_time)
    assert result.coverage >= 0.95 and result.bound <= 0.07


@few_cameras
@pytest.mark.slow
def test_a_confident_cheap_camera_that_goes_off_is_not_bought_until_it_is_back(cameras):
    lap = Lap(cameras=cameras, camera_fault=faulty_rsu, selector="all", seed=cameras).run()
    assert not any("rsu" in b.selected for b in lap.answers(4.5, 11))
    assert np.mean(["rsu" in b.selected for b in lap.answers(12.5)]) > 0.95
    result = score(2, cameras=cameras, camera_fault=faulty_rsu, duration=12)
    assert result.coverage >= 0.95 and result.rmse < 0.04


@pytest.mark.parametrize("cameras", [1, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "fault", [offset(x=0.3, y=-0.2, end=9), freeze, dropout], ids=["bias", "freeze", "dropout"]
)
@pytest.mark.slow
def test_the_box_holds_through_faults_of_the_fix(fault, cameras):
    result = score(2, cameras=cameras, onboard_fault=fault, duration=13)
    assert result.coverage >= 0.95 and result.rmse < 0.055 and result.bound < 0.1


@few_cameras
@pytest.mark.slow
def test_a_drifting_fix_is_caught_once_the_cameras_can_tell(cameras):
    caught = score(2, start=9.0, cameras=cameras, onboard_fault=drift(0.05))
    assert (
        caught.coverage >= 0.95 and caught.bound < 0.11 and caught.rmse < 0.06
    )  # the fix is 0.25 to 0.55 m off


@pytest.mark.parametrize("fault", [offset(heading=0.4), offset(speed=0.3)], ids=["heading", "speed"])
@pytest.mark.slow
def test_a_biased_imu_or_encoder_is_found_out(fault):
    caught = score(2, start=7.0, cameras=1, onboard_fault=fault, duration=12)
    assert caught.coverage >= 0.95 and caught.rmse < caught.onboard_rmse < 0.07


def test_the_same_calls_give_the_same_answers():
    first, second = (Lap(loss=0.2, camera_fault=faulty_rsu, duration=5).run().answers() for _ in range(2))
    assert first == second


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ({"process": [1.0]}, "process has 1 entries"),
        ({"euler_share": 1.0}, "euler_share must be"),
        ({"onboard": {"gps": 1.0}}, "unknown onboard sensor 'gps'"),
        ({"cameras": {"a": {"variance": -1.0}}}, "variance must be"),
        ({"cameras": {"a": {"correlated_share": 1.0}}}, "correlated_share"),
        ({"lasting": {"position": {}}}, "no lasting error can be given for 'position'"),
        ({"lasting": {"speed": {"correlation_time": 0}}}, "must be a positive time"),
        ({"cameras": {"a": {"lag": 1.0}}}, "unknown field `lag`"),
    ],
)
def test_bad_noise_figures_are_explained(figures, message):
    with pytest.raises(msgspec.ValidationError, match=message):
        msgspec.convert(figures, NoiseFigures)
