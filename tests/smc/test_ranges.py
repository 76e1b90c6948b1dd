import math

import msgspec
import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from msgspec.structs import replace

from smc.estimator import make_estimator
from smc.messages import Measurement, MessageA, MessageC, Refusal
from smc.models import Unicycle
from smc.ranges import linearized, range_offer
from smc.service import Service

LEVELS = {1: [0.1, 0.1, 10, 10]}
NOTHING = Measurement([], [], [])
both = pytest.mark.parametrize("estimator", ["paper", "robust"])


def ranged(anchor, distance, captured=1.0, name="post", frame=0):
    return range_offer(name, "car", frame, captured, anchor=anchor, distance=distance, variance=0.01, cost=1)


def request(prior, variance, onboard=NOTHING):
    return MessageA("car", 0, 1.0, onboard, list(prior), (variance * np.eye(4)).tolist(), 1)


@pytest.mark.parametrize("seed", range(5))
def test_far_from_the_anchor_it_is_filterpys_extended_update(seed):
    rng = np.random.default_rng(seed)
    prior, anchor = rng.normal(size=4), rng.normal(size=3) * [30, 30, 5] + [60, 0, 0]
    fix = Measurement(np.eye(2, 4).tolist(), (0.02 * np.eye(2)).tolist(), (prior[:2] + 0.1).tolist())

    def distance(x):
        return np.array([math.dist([*x[:2], 0], anchor)])

    def slope(x):
        return np.array([[*(x[:2] - anchor[:2]) / distance(x), 0, 0]])

    peer = ExtendedKalmanFilter(4, 1)
    peer.x, peer.P = prior.copy(), 0.01 * np.eye(4)
    peer.update(np.array(fix.y), lambda _: np.eye(2, 4), lambda x: x[:2], np.array(fix.V))
    peer.update(distance(prior) + 0.2, slope, distance, 0.01)
    service = Service(LEVELS, selector="all")
    offer = msgspec.msgpack.decode(
        msgspec.msgpack.encode(ranged(anchor, distance(prior)[0] + 0.2)), type=MessageC
    )
    assert service.offer(offer, 1.0) is None
    b = service.serve(request(prior, 0.01, fix), 1.0)
    assert b.estimate == pytest.approx(peer.x, abs=1e-4) and b.payments == {"post": 1}
    assert np.array(b.covariance) == pytest.approx(peer.P, abs=1e-5)


@pytest.mark.parametrize("apart", [0.0, 0.3, 1.0, 3.0])
def test_near_the_anchor_the_variance_covers_what_the_tangent_misses(apart):
    (offer,) = linearized([ranged([0, 0], 0.0)], request([apart, 0, 0, 0], 0.25), robust=False)
    places = np.random.default_rng(0).normal([apart, 0], 0.5, (20_000, 2))
    missed = np.hypot(*places.T) + offer.measurement.y[0] - places.dot(offer.measurement.C[0][:2])
    assert 0.85 < offer.measurement.V[0][0] / (0.01 + np.mean(missed**2)) < 1.15


@both
def test_an_anchor_right_at_the_estimate_moves_nothing(estimator):
    service = Service(LEVELS, selector="all", estimator=estimator)
    service.offer(ranged([2, 3], 0.1), 1.0)
    assert service.serve(request([2, 3, 0, 0], 0.05), 1.0).estimate == pytest.approx([2, 3, 0, 0])


def test_robust_takes_the_direction_from_where_the_vehicle_was():
    late = ranged([-1, 2], 2.0, captured=0.8)
    (offer,) = linearized([late], request([0, 0, 0, 5], 1e-4), robust=True)
    assert offer.measurement.C[0] == pytest.approx([0, -1, 0, 0]) and offer.measurement.y == pytest.approx(
        [0]
    )


@both
def test_three_ranges_alone_keep_a_circling_vehicle_in_its_box(estimator):
    rng, dt, model, Q = np.random.default_rng(1), 0.1, Unicycle(), [1e-4, 1e-4, 1e-4, 1e-4]
    anchors, truth = {"a": [-3, -3, 2], "b": [3, -3, 2], "c": [0, 4, 0]}, np.array([1.0, 0, math.pi / 2, 0.5])
    vehicle = make_estimator(estimator, model, Q, np.add(truth, [0.2, -0.2, 0, 0]), [0.05] * 4, dt=dt)
    service, errors, inside = Service(LEVELS, selector="all", estimator=estimator), [], []
    for step in range(1, 151):
        truth = model.step(truth, (0.5, 0), dt) + rng.normal(size=4) * np.sqrt(Q)
        vehicle.predict((0.5, 0))
        vehicle.update(Measurement([[0, 0, 0, 1]], [[0.001]], [truth[3] + rng.normal(0, 0.03)]))
        for name, anchor in anchors.items():
            distance = math.dist([*truth[:2], 0], anchor) + rng.normal(0, 0.1)
            service.offer(ranged(anchor, distance, step * dt, name, step), step * dt)
        vehicle.accept(service.serve(vehicle.request("car", step, step * dt, 1), step * dt))
        errors.append(math.dist(vehicle.state[:2], truth[:2]))
        inside.append((np.abs(vehicle.state - truth) <= vehicle.bounds)[:2].all())
    assert np.mean(errors) < 0.1 and np.mean(inside) >= 0.95


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"anchor": (0.0, math.nan, 0.0)}, "the anchor must be finite"),
        ({"measurement": Measurement([[1, 0, 0, 0]], [[0.01]], [1.0])}, "C must be empty"),
        ({"measurement": Measurement([], [[0.01]], [1.0, 2.0])}, "y has 2 entries"),
        ({"measurement": Measurement([], [[0.0]], [1.0])}, "not positive definite"),
        ({"measurement": Measurement([], [[0.01]], [math.inf])}, "y must be finite"),
        ({"anchor": None}, "y has 1 entries where 0"),
    ],
)
def test_a_malformed_range_is_refused(change, reason):
    refusal = Service(LEVELS).offer(replace(ranged([0, 0], 1.0), **change), 1.0)
    assert isinstance(refusal, Refusal) and reason in refusal.reason
