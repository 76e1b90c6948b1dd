import math

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from smc import SmcError
from smc.estimator import ESTIMATORS, make_estimator
from smc.levels import alpha, certified_box
from smc.messages import Measurement
from smc.models import Bicycle, Unicycle, find_model, wrap
from tests.smc.lap import PAPER_Q

ONBOARD = np.diag([0.0121, 0.0121, 0.02, 0.01])


def reading(y, V=ONBOARD, rows=(0, 1, 2, 3)):
    rows = list(rows)
    return Measurement(np.eye(4)[rows].tolist(), V[rows][:, rows].tolist(), np.array(y)[rows].tolist())


def estimator(name="paper", state=(0, 0, 0, 0.5), **changes):
    settings = {"Q": PAPER_Q, "state": state, "covariance": 0.05 * np.eye(4), "dt": 0.05, **changes}
    return make_estimator(name, Bicycle(0.17), **settings)


@given(st.floats(0.001, 0.999999), st.integers(1, 200))
def test_alpha_is_the_chi_square_quantile(p, n):
    assert alpha(p, n) == pytest.approx(chi2.ppf(p, n), rel=1e-8)


def test_the_certified_box_holds_the_error_at_least_as_often_as_promised():
    P = np.array([[4.0, 1.0], [1.0, 1.0]])
    errors = np.random.default_rng(0).multivariate_normal([0, 0], P, 5000)
    assert certified_box(P, 0.9) == pytest.approx([4.292, 2.146], abs=1e-3)
    assert (np.abs(errors) <= certified_box(P, 0.9)).all(axis=1).mean() >= 0.9


def test_the_bicycle_is_equation_16():
    after = Bicycle(3.0).step([1, 2, math.pi / 3, 10], [math.atan(0.3), 2], 0.05)
    assert after == pytest.approx([1.25, 2 + math.sqrt(3) / 4, math.pi / 3 + 0.05, 10.1])


@pytest.mark.parametrize("name", ["bicycle", "unicycle"])
@given(state=st.lists(st.floats(-2, 2), min_size=4, max_size=4), turn=st.floats(-0.7, 0.7))
def test_jacobians_match_finite_differences(name, state, turn):
    model, control = find_model(name, 0.17), (turn, 0.3)
    columns = [
        model.step(state + h, control, 0.05) - model.step(state - h, control, 0.05) for h in 1e-6 * np.eye(4)
    ]
    assert model.jacobian(state, control, 0.05) == pytest.approx(np.array(columns).T / 2e-6, abs=1e-7)


def test_the_filter_matches_filterpy_through_many_turns_and_dropouts():
    rng, model, control = np.random.default_rng(0), Bicycle(0.17), (0.4, 0.0)
    truth = np.array([0, 0, 3.0, 0.5])

    class Oracle(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.x = model.step(self.x, u, 0.05)

    ours, oracle = estimator(state=truth), Oracle(4, 4)
    oracle.x, oracle.P, oracle.Q = truth.copy(), 0.05 * np.eye(4), np.diag(PAPER_Q)
    for _ in range(300):
        truth = model.step(truth, control, 0.05)
        y, rows = truth + rng.multivariate_normal(np.zeros(4), ONBOARD), np.flatnonzero(rng.random(4) < 0.7)
        ours.predict(control)
        ours.update(reading(y, rows=rows))
        oracle.F = model.jacobian(oracle.x, control, 0.05)
        oracle.predict(control)
        if len(rows):
            y[2], C = oracle.x[2] + wrap(y[2] - oracle.x[2]), np.eye(4)[rows]
            oracle.update(y[rows], lambda _, C=C: C, C.dot, R=ONBOARD[rows][:, rows])
        assert ours.state == pytest.approx([*oracle.x[:2], wrap(oracle.x[2]), oracle.x[3]], abs=1e-10)
        assert ours.covariance == pytest.approx(oracle.P, abs=1e-12)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_heading_innovation_takes_the_short_way_round(name):
    car = estimator(name, state=(0, 0, 3.1, 0))
    car.update(reading([0, 0, -3.1, 0]))
    assert -math.pi < car.state[2] < -3.1


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_covariance_stays_symmetric_and_positive_at_extreme_scales(name):
    car = estimator(name, Q=[1e-12] * 4, covariance=[1e8] * 4)
    for _ in range(200):
        car.predict((0.3, 0.0))
        car.update(reading(car.state, V=1e-10 * np.eye(4), rows=(0, 1)))
        assert np.array_equal(car.covariance, car.covariance.T)
    assert np.linalg.eigvalsh(car.covariance).min() > 0


def test_message_a_carries_the_prior():
    car = estimator()
    car.predict((0.1, 0.0))
    prior, covariance = car.state, car.covariance
    car.update(reading([0.3, 0, 0, 0.5]))
    a = car.request("car", 1, 0.05, 2)
    assert (a.prior, a.covariance, a.onboard.y) == (prior.tolist(), covariance.tolist(), [0.3, 0, 0, 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimator("kalman"), "choose from paper, robust"),
        (lambda: estimator(Q=[1, 1, 1]), "Q must be 4 × 4"),
        (lambda: estimator(Q=[1, 1, 1, -1]), "Q is not positive"),
        (lambda: estimator(state=[0, 0, math.nan, 0]), "the state must be finite"),
        (lambda: estimator(dt=0), "dt must be"),
        (lambda: estimator(p=95), "p must be"),
        (lambda: estimator().predict((math.nan, 0)), "the control must be finite"),
        (lambda: estimator().update(reading([math.inf, 0, 0, 0])), "y must be finite"),
        (lambda: Bicycle(0), "wheelbase"),
        (lambda: find_model("tank", 1), "choose from bicycle, unicycle"),
        (lambda: find_model(lambda wheelbase: object(), 1), "lacks step, jacobian, angles"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(SmcError, match=message):
        call()


def test_a_unicycle_turns_on_the_spot():
    assert Unicycle().step([1, 2, 3, 0], [2, 0], 0.25) == pytest.approx([1, 2, 3.5 - math.tau, 0])
