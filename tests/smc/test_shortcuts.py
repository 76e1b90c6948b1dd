"""The plain arithmetic for the usual lab gives what NumPy and the knapsack do."""

import pickle

import msgspec
import numpy as np
import pytest

from smc import Sensor, checks, diagonal_gains, direct, four, plain, select
from smc.checks import SmcError, check_covariance
from smc.messages import Measurement, MessageA, MessageC
from smc.models import Bicycle, Unicycle, wrap
from smc.selectors import certified
from smc.service import Service
from smc.vehicle import Estimator, PlainEstimator


def covariance(rng):
    root = rng.normal(size=(4, 4))
    return root @ root.T + 0.01 * np.eye(4)


def measurement(rng, least=0, odd=0.05):
    """Mostly of single states, in any order and some twice, with headings beyond ±π."""
    count = rng.integers(least, 5)
    C, V = np.eye(4)[rng.integers(4, size=count)], np.diag(rng.uniform(0.01, 1, count))
    C, V = C * rng.choice([1, -1], p=[1 - odd, odd]), V + rng.choice([0, 0.005], p=[1 - odd, odd])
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
        both = listed, general = PlainEstimator(*start), Estimator(*start)
        for step in range(6):
            control, doubt, onboard = rng.uniform(-0.6, 0.6, 2), rng.random(4), measurement(rng)
            for one in both:
                one.predict(control, doubt if step == 3 else None)
                one.update(onboard)
            assert_close(listed.state, listed.covariance, general.state, general.covariance)
            assert listed.listed_state() == listed.state.tolist()
            assert listed.listed_spread() == (listed.covariance.tolist(), listed.bounds.tolist())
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


@pytest.mark.parametrize("most", [direct.FEW + 1, 30])
def test_offers_that_read_states_directly_are_answered_as_any_others(monkeypatch, most):
    rng, quick = np.random.default_rng(0), []
    fuse = direct.fuse_direct
    monkeypatch.setattr("smc.service.fuse_direct", lambda *all: quick.append(fuse(*all)) or quick[-1])
    for _ in range(2000 // most):
        services = Service({}), Service({}, selector=lambda problem: certified(problem))
        count = rng.integers(most + 1)
        made = (measurement(rng, 1, odd=0.1 / most) for _ in range(1000))
        kept = (
            one for one in made if len(np.unique(one.C, axis=0)) == len(one.C) or rng.random() < 0.1 / most
        )
        for number in range(count):
            cost = int(rng.integers(4)) / 10 if count <= direct.FEW else rng.uniform(0.05, 0.3)
            offer = MessageC(f"s{number}", "car", 0, 0.0, next(kept), cost)
            assert [service.offer(offer, 0.0) for service in services] == [None, None]
        prior, box = rng.uniform(-3, 3, 4).tolist(), rng.uniform(0.5, 6, 4).tolist()
        ceiling = [None, 0.1, 0.3][rng.integers(3)]
        a = MessageA("car", 0, 0.0, measurement(rng), prior, covariance(rng).tolist(), box, ceiling)
        ours, theirs = (msgspec.to_builtins(service.serve(a, 0.0)) for service in services)
        assert_close(*(b.pop(key) for b in (ours, theirs) for key in ("estimate", "covariance")))
        assert ours.pop("bounds") == pytest.approx(theirs.pop("bounds"))
        assert ours == theirs
    assert {len(b.selected) if b else None for b in quick} >= {None, 0, 1, 2}


@pytest.mark.parametrize("count", [0, 3, 10, 30, 200])
def test_sensors_with_diagonal_information_are_selected_as_any_others(monkeypatch, count):
    rng, covers = np.random.default_rng(count), []
    find = diagonal_gains.cheapest_cover
    monkeypatch.setattr("smc.selection.cheapest_cover", lambda *all: covers.append(find(*all)) or covers[-1])
    for _ in range(40):
        P, made = covariance(rng), [measurement(rng, 1, odd=0.05 / (count + 1)) for _ in range(count)]
        sensors = [Sensor(f"s{j}", one.C, one.V, rng.uniform(1, 3)) for j, one in enumerate(made)]
        box = np.where(rng.random(4) < 0.2, np.inf, rng.uniform(1, 12, 4) / np.sqrt(count + 1))
        ours, theirs = (select(P, sensors, box, selector=one) for one in (certified, lambda p: certified(p)))
        assert ours.covariance == pytest.approx(theirs.covariance)
        assert ours.bounds == pytest.approx(theirs.bounds)
        for name in ("selected", "cost", "verdict", "optimal", "capped"):
            assert getattr(ours, name) == getattr(theirs, name)
    assert {cover is None for cover in covers} == {True, False}


def spoiled(rows, rng):
    """With one entry replaced, or one row of the wrong length."""
    rows, row = [list(row) for row in rows], rng.integers(len(rows))
    column = rng.integers(len(rows[row]))
    near = rows[row][column] * (1 + 10 ** rng.uniform(-12, 0))
    wrong = [
        np.nan,
        np.inf,
        -np.inf,
        0.0,
        -1.0,
        1e30,
        1e200,
        1e-31,
        1e-13,
        10**400,
        "1",
        None,
        1j,
        near,
        near,
    ]
    rows[row][column : column + 1] = [wrong[rng.integers(len(wrong))]] * rng.choice(3, p=[0.1, 0.8, 0.1])
    return rows


def outcome(check, *arguments):
    try:
        return check(*arguments)
    except (SmcError, TypeError):
        return "refused"


def test_no_measurement_has_readings_that_its_check_would_refuse():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(3000):
        sound = measurement(rng, 1)
        parts, which = [sound.C, sound.V, [sound.y]], rng.integers(3)
        parts[which] = spoiled(parts[which], rng)
        odd = Measurement(parts[0], parts[1], parts[2][0])
        is_read = outcome(plain.readings, odd, 1e-12) not in (None, [], "refused")
        seen.add((is_read, outcome(odd.check, 4, 1e-6)))
    assert seen == {(True, None), (False, None), (False, "refused")}


def scaled_covariance(rng):
    """With axes of any scale, and some all but the same."""
    root, scales = rng.normal(size=(4, 4)) * 10 ** rng.uniform(-4, 0, 4), 10 ** rng.uniform(-8, 8, 4)
    return root @ root.T * np.outer(scales, scales)


def test_four_states_are_checked_as_any_number_are(monkeypatch):
    rng = np.random.default_rng(0)
    matrices = [scaled_covariance(rng).tolist() for _ in range(2000)]
    matrices[500:] = [spoiled(matrix, rng) for matrix in matrices[500:]]
    quick = [outcome(check_covariance, matrix, 4, "P") for matrix in matrices]
    assert 100 < sum(checks._pivots_of_four(matrix) is not None for matrix in matrices) < 1000
    monkeypatch.setattr(checks, "_pivots_of_four", lambda matrix: None)
    for matrix, found in zip(matrices, quick, strict=True):
        general = outcome(check_covariance, matrix, 4, "P")
        assert found == general or found == pytest.approx(general, rel=1e-6, abs=0)


def test_the_plain_inverse_is_lapacks():
    rng, inverted = np.random.default_rng(0), 0
    for _ in range(500):
        P = scaled_covariance(rng)
        if entries := four.inverse(P.tolist()):
            inverted += 1
            scales = np.outer(*2 * [np.sqrt(P.diagonal())])
            expected, error = np.linalg.inv(P / scales), 1e-15 * np.linalg.cond(P / scales)
            assert np.abs(np.reshape(entries, (4, 4)) * scales - expected).max() <= error * expected.max()
    assert 250 < inverted < 500
    assert four.inverse(np.diag([1.0, 1.0, -1.0, 1.0]).tolist()) is four.inverse([[0.0] * 4] * 4) is None


def test_a_service_with_offers_can_be_pickled():
    service = Service({})
    service.offer(MessageC("rsu", "car", 0, 0.0, plain.direct_measurement([(0, 0.1, 0.01)]), 2.0), 0.0)
    onboard = plain.direct_measurement([(3, 0.5, 0.01)])
    a = MessageA("car", 0, 0.0, onboard, [0.0] * 4, np.eye(4).tolist(), [0.5, 9, 9, 9])
    assert pickle.loads(pickle.dumps(service)).serve(a, 0.0).payments == {"rsu": 2.0}
