"""The plain arithmetic for the usual lab gives what NumPy and the knapsack do."""

import msgspec
import numpy as np
import pytest

from smc import fusion
from smc.checks import check_covariance
from smc.messages import Measurement, MessageA, MessageC
from smc.models import Bicycle, Unicycle, wrap
from smc.selectors import certified
from smc.service import Service
from smc.vehicle import Estimator, PlainEstimator


def covariance(rng):
    root = rng.normal(size=(4, 4))
    return root @ root.T + 0.01 * np.eye(4)


def measurement(rng, least=0):
    """Mostly of single states, in any order and some twice, with headings beyond ±π."""
    count = rng.integers(least, 5)
    C, V = np.eye(4)[rng.integers(4, size=count)], np.diag(rng.uniform(0.01, 1, count))
    C, V = C * rng.choice([1, -1], p=[0.95, 0.05]), V + rng.choice([0, 0.005], p=[0.95, 0.05])
    return Measurement(C.tolist(), V.tolist(), list(rng.uniform(-9, 9, count)))


def assert_close(state, P, other_state, other_P):
    difference = np.subtract(state, other_state)
    assert [*difference[[0, 1, 3]], wrap(difference[2])] == pytest.approx([0] * 4, abs=1e-9)
    assert np.array(P) == pytest.approx(np.array(other_P), abs=1e-9)


@pytest.mark.parametrize("model", [Bicycle(0.17), Unicycle()])
def test_the_plain_filter_follows_numpys(model):
    rng = np.random.default_rng(0)
    for _ in range(30):
        start = model, 0.01 * covariance(rng), rng.normal(size=4), covariance(rng), 0.05, 0.95, "ellipsoid"
        both = plain, general = PlainEstimator(*start), Estimator(*start)
        for step in range(6):
            control, doubt, onboard = rng.uniform(-0.6, 0.6, 2), rng.random(4), measurement(rng)
            for one in both:
                one.predict(control, doubt if step == 3 else None)
                one.update(onboard)
            assert_close(plain.state, plain.covariance, general.state, general.covariance)
            assert plain.listed_state() == plain.state.tolist()
            assert plain.listed_spread() == (plain.covariance.tolist(), plain.bounds.tolist())
            ours, theirs = (one.request("car", step, 0.0, 1) for one in both)
            assert_close(ours.prior, ours.covariance, theirs.prior, theirs.covariance)
            assert {type(value) for row in [ours.prior, *ours.covariance] for value in row} == {float}


def test_the_plain_filter_stays_positive_from_no_knowledge_to_perfect_fixes():
    start = np.array([0, 0, 0.3, 0.5]), 1e8 * np.eye(4)
    estimator = PlainEstimator(Bicycle(0.17), 1e-12 * np.eye(4), *start, 0.05, 0.95, "ellipsoid")
    for _ in range(300):
        estimator.update(Measurement(np.eye(4).tolist(), (1e-12 * np.eye(4)).tolist(), list(estimator.state)))
        check_covariance(estimator.covariance.tolist(), 4, "P")
        estimator.predict([0.2, 0.0])


def test_trying_a_few_offers_in_turn_answers_as_the_knapsack_does(monkeypatch):
    rng, quick = np.random.default_rng(0), []
    monkeypatch.setattr("smc.service.fuse_few", lambda *all: quick.append(fusion.fuse_few(*all)) or quick[-1])
    for _ in range(400):
        services = Service({}), Service({}, selector=lambda problem: certified(problem))
        for number in range(rng.integers(fusion.FEW + 2)):
            offer = MessageC(f"s{number}", "car", 0, 0.0, measurement(rng, 1), int(rng.integers(4)) / 10)
            assert [service.offer(offer, 0.0) for service in services] == [None, None]
        prior, box = rng.uniform(-3, 3, 4).tolist(), rng.uniform(1, 6, 4).tolist()
        ceiling = [None, 0.1, 0.3][rng.integers(3)]
        a = MessageA("car", 0, 0.0, measurement(rng), prior, covariance(rng).tolist(), box, ceiling)
        ours, theirs = (msgspec.to_builtins(service.serve(a, 0.0)) for service in services)
        assert_close(*(b.pop(key) for b in (ours, theirs) for key in ("estimate", "covariance")))
        assert ours.pop("bounds") == pytest.approx(theirs.pop("bounds"))
        assert ours == theirs
    assert len(quick) == 400 and {len(b.selected) if b else None for b in quick} >= {None, 0, 1, 2}
