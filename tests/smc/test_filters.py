import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc import ekf
from smc.filters import Assisted
from smc.messages import Measurement, MessageC
from smc.models import Bicycle
from smc.service import Service


class Kalman:
    def __init__(self, state, covariance):
        self.state, self.covariance = state, covariance

    def update(self, y, C, V, onboard):
        self.state, self.covariance = ekf.correct(self.state, self.covariance, C, V, y - C @ self.state)


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.integers(4, 9), st.integers(1, 5))
def test_an_answer_about_four_states_is_worth_as_much_to_the_others_as_the_offers_themselves(
    seed, size, rows
):
    random = np.random.default_rng(seed)
    root, state = random.normal(size=(size, size)), random.normal(size=size) * 0.3
    P, C = 0.01 * (root @ root.T + np.eye(size)), random.normal(size=(rows, 4))
    V, y = np.diag(10 ** random.uniform(-4, 0, rows)), C @ (state[:4] + random.normal(size=4) * 0.1)
    own, service = Kalman(state, P), Service({1: [1] * 4}, selector="all")
    estimator = Assisted(own, Bicycle(0.2), np.eye(4), 0.05, 0.95)
    service.offer(MessageC("s", "car", 0, 0.0, Measurement(C.tolist(), V.tolist(), y.tolist()), 1.0), 0.0)
    estimator.accept(service.serve(estimator.request("car", 0, 0.0, 1), 0.0))
    wide = np.pad(C, [(0, 0), (0, size - 4)])
    gain = P @ wide.T @ np.linalg.inv(wide @ P @ wide.T + V)
    assert own.state == pytest.approx(state + gain @ (y - wide @ state), abs=1e-7)
    assert own.covariance == pytest.approx(P - gain @ wide @ P, abs=1e-8)
