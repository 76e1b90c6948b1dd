import math

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from smc import SmcError, ekf
from smc.estimator import ESTIMATORS, make_estimator
from smc.levels import TESTBED_LEVELS
from smc.messages import (
    ErrorSource,
    ErrorStates,
    Measurement,
    MessageA,
    MessageB,
    MessageC,
    Motion,
    Persistence,
    Refusal,
)
from smc.models import Bicycle
from smc.selection import SELECTORS
from smc.service import Service
from tests.smc.lap import DT, PAPER_Q, XY, Lap, position

ONBOARD = Measurement(np.eye(4).tolist(), np.diag([0.0121, 0.0121, 0.02, 0.01]).tolist(), [0.0] * 4)
both = pytest.mark.parametrize("estimator", ESTIMATORS)


class Parked:
    """A vehicle that stands at the origin."""

    def __init__(self, estimator="paper", name="car"):
        self.name, self.step = name, 0
        self.filter = make_estimator(estimator, Bicycle(0.17), PAPER_Q, [0] * 4, [0.05] * 4, dt=DT)

    def request(self, level=2, ceiling=None):
        self.step += 1
        self.filter.predict((0.0, 0.0))
        self.filter.update(ONBOARD)
        return self.filter.request(self.name, self.step, self.step * DT, level, ceiling)

    def exchange(self, service, prices, level=2, ceiling=None, lost=False):
        a = self.request(level, ceiling)
        for sensor, cost in prices.items():
            assert service.offer(offer(sensor, a.time, cost, self.name), a.time) is None
        b = service.serve(a, a.time)
        if not lost:
            self.filter.accept(b)
        return b


def offer(sensor="rsu", time=DT, cost=1.0, vehicle="car"):
    return MessageC(sensor, vehicle, round(time / DT), time, position(0.01, 0.0, 0.002), cost)


def test_message_b_is_the_joint_kalman_update():
    service, a = Service(TESTBED_LEVELS, selector="all"), Parked().request()
    a = replace(a, prior=[0.0, 0.0, 3.1, 0.0], onboard=replace(ONBOARD, y=[0.0, 0.0, 3.1, 0.0]))
    compass = Measurement([[0, 0, 1, 0]], [[0.001]], [-3.1])
    service.offer(offer(), DT)
    service.offer(replace(offer("compass", cost=0.5), measurement=compass), DT)
    b = service.serve(a, DT)
    state, P = np.array(a.prior), np.array(a.covariance)
    for measurement in (a.onboard, offer().measurement, compass):
        state, P = ekf.update(state, P, measurement, a.angles)
    assert b.estimate == pytest.approx(state) and b.estimate[2] < -3
    assert np.array(b.covariance) == pytest.approx(P)
    assert (b.cost, b.payments) == (1.5, {"compass": 0.5, "rsu": 1.0})


@both
def test_messages_survive_the_bus_and_the_recording(estimator):
    service, car = Service(TESTBED_LEVELS, estimator=estimator), Parked(estimator)
    b, a = car.exchange(service, {"rsu": 1.0}), car.request([0.1, 0.1, 0.3, 0.4], 2.0)
    for message in (a, b, offer(), car.filter.end("car")):
        for codec in (msgspec.msgpack, msgspec.json):
            assert codec.decode(codec.encode(message), type=type(message)) == message


def test_level_prices_and_sensors_change_within_a_session():
    service, car = Service(TESTBED_LEVELS), Parked()
    assert car.exchange(service, {"a": 1.0, "b": 2.0}).selected == ["a"]
    assert car.exchange(service, {"a": 3.0, "b": 2.0}).selected == ["b"]
    assert car.exchange(service, {"a": 3.0, "c": 1.0}).offered == ["a", "c"]
    assert car.exchange(service, {"a": 3.0, "c": 1.0}, level=3).selected == ["a", "c"]
    assert car.exchange(service, {"a": 3.0}, level=[0.5, 0.5, 0.5, 0.5]).selected == []
    capped = car.exchange(service, {"a": 3.0, "c": 1.0}, level=3, ceiling=2.0)
    assert (capped.selected, capped.capped, capped.verdict) == (["c"], True, "unmet")
    assert service.sessions["car"].opened == DT
    service.end(car.filter.end("car"))
    assert (service.sessions, service.ledger) == ({}, {"a": 4.0, "b": 2.0, "c": 3.0})


@both
def test_vehicles_are_served_as_if_each_were_alone_and_the_ledger_adds_up(estimator):
    shared, private = (Service(TESTBED_LEVELS, estimator=estimator) for _ in range(2))
    first, second, twin = Parked(estimator, "first"), Parked(estimator, "second"), Parked(estimator, "second")
    for _ in range(10):
        first.exchange(shared, {"a": 1.0, "b": 1.5}, level=3)
        assert second.exchange(shared, {"a": 2.0, "b": 1.5}) == twin.exchange(private, {"a": 2.0, "b": 1.5})
    assert sum(shared.ledger.values()) == pytest.approx(sum(shared.charged.values()))
    assert shared.charged["first"] > 0 and shared.charged["second"] == private.charged["second"] > 0


@both
def test_a_frame_is_sold_once_and_a_lost_answer_costs_nothing(estimator):
    service, car = Service(TESTBED_LEVELS, estimator=estimator, selector="all"), Parked(estimator)
    lost = car.exchange(service, {"rsu": 1.0}, lost=True)
    assert car.exchange(service, {}).selected == ["rsu"] and service.charged == {"car": 0}
    service.offer(offer(), 2 * DT)  # the same frame again
    assert car.exchange(service, {}).offered == [] and service.charged == {"car": 1}
    before = car.filter.state
    car.filter.accept(lost)
    assert np.array_equal(car.filter.state, before)


@both
@pytest.mark.parametrize("first", [1, 2])
def test_a_frame_that_comes_again_with_a_later_time_is_not_sold_again(estimator, first):
    service, car = Service(TESTBED_LEVELS, estimator=estimator, selector="all"), Parked(estimator)
    for step in range(1, 20):
        if step == 1 or step > first:
            service.offer(replace(offer(time=step * DT), frame=1), step * DT)
        car.exchange(service, {})
    assert service.ledger == {"rsu": 1.0}


@pytest.mark.parametrize(
    "change",
    [
        {"estimate": [math.nan] * 4},
        {"estimate": [0.0]},
        {"covariance": np.zeros((4, 4)).tolist()},
        {"errors": ErrorStates([ErrorSource("a", 2, 1.0)], [0.0], [])},
    ],
)
def test_a_malformed_answer_or_another_vehicles_counts_as_lost(change):
    service, car = Service(TESTBED_LEVELS, estimator="robust"), Parked("robust")
    b, before = car.exchange(service, {"rsu": 1.0}, lost=True), car.filter.covariance
    car.filter.accept(replace(b, vehicle="other"))
    with pytest.raises(SmcError):
        car.filter.accept(replace(b, **change))
    assert np.array_equal(car.filter.covariance, before) and car.request().accepted is None


def test_an_end_with_a_wild_time_does_not_shut_the_vehicle_out():
    service, car = Service(TESTBED_LEVELS), Parked()
    car.exchange(service, {})
    service.end(replace(car.filter.end("car"), time=1.8e9))
    assert not service.sessions and car.exchange(service, {"rsu": 1.0}).selected == ["rsu"]


@both
def test_the_charge_is_what_the_vehicle_accepted_on_a_lossy_link(estimator):
    lap = Lap(estimator=estimator, loss=0.3, duration=4, level=(0.05, 0.05, 0.3, 0.35)).run()
    accepted = sum(b.cost for b in lap.answers())
    assert accepted > 10
    assert lap.service.charged["car"] == pytest.approx(accepted) == sum(lap.service.ledger.values())


def test_a_restarted_center_picks_up_from_the_next_request():
    service, car, twin = Service(TESTBED_LEVELS), Parked("paper"), Parked("paper")
    for _ in range(5):
        assert car.exchange(service, {"rsu": 1.0}) == twin.exchange(Service(TESTBED_LEVELS), {"rsu": 1.0})


def test_a_restarted_robust_center_keeps_the_estimate_and_weighs_faults_anew():
    service, other = (Service(TESTBED_LEVELS, estimator="robust") for _ in range(2))
    car, twin = Parked("robust"), Parked("robust")
    for step in range(40):
        other = Service(TESTBED_LEVELS, estimator="robust") if step == 5 else other
        kept, restarted = car.exchange(service, {"rsu": 1.0}), twin.exchange(other, {"rsu": 1.0})
        assert restarted.estimate == pytest.approx(kept.estimate, abs=1e-3)
        assert restarted.payments == kept.payments
    assert restarted.bounds == pytest.approx(kept.bounds, rel=0.1)


def test_stale_offers_are_dropped():
    service, car = Service(TESTBED_LEVELS, selector="none"), Parked()
    offered = [car.exchange(service, {} if step else {"rsu": 1.0}).offered for step in range(9)]
    assert offered == [["rsu"]] * 7 + [[]] * 2


def test_a_silent_vehicle_loses_its_session_but_still_pays_when_it_returns():
    service, car = Service(TESTBED_LEVELS), Parked()
    car.exchange(service, {"rsu": 1.0})
    assert (service.expire(2.0), service.expire(2.1), service.sessions) == ([], ["car"], {})
    car.step = 100
    car.exchange(service, {})
    assert list(service.sessions) == ["car"] and service.ledger == {"rsu": 1.0}


def test_overtaken_messages_neither_reopen_nor_close_a_session():
    service, car = Service(TESTBED_LEVELS), Parked()
    first, second, third, end = car.request(), car.request(), car.request(), car.filter.end("car")
    assert isinstance(service.serve(second, 0.1), MessageB)
    assert "overtaken" in service.serve(first, 0.1).reason
    service.end(end)
    assert isinstance(service.serve(third, 0.2), Refusal) and not service.sessions
    car.exchange(service, {})
    service.end(end)
    assert list(service.sessions) == ["car"]


@both
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"measurement": Measurement([[1, 0]], [[1]], [0])}, "a row of C has 2 entries"),
        ({"measurement": Measurement(XY, [[1, 0], [0, 1]], [0])}, "y has 1 entries"),
        ({"measurement": Measurement(XY, [[1, 0], [0]], [0, 0])}, "a row of V"),
        ({"measurement": Measurement(XY, [[1, 2], [2, 1]], [0, 0])}, "not positive definite"),
        ({"measurement": Measurement([[1, 1, 0, 0]], [[1e-25]], [0])}, "accuracy finer"),
        ({"measurement": Measurement([], [], [])}, "empty"),
        ({"measurement": position(math.nan, 0)}, "y must be finite"),
        ({"measurement": position(1e300, 0)}, "y must be finite"),
        ({"cost": -1.0}, "not negative"),
        ({"cost": math.nan}, "finite"),
        ({"inflation": math.nan}, "the inflation"),
        ({"captured": math.nan}, "captured at"),
        ({"captured": 1000.0}, "captured at"),
    ],
)
def test_a_malformed_offer_is_refused_and_harms_nobody(estimator, change, reason):
    service, untouched = (Service(TESTBED_LEVELS, estimator=estimator) for _ in range(2))
    refusal = service.offer(replace(offer("bad"), **change), DT)
    assert refusal.sender == "bad" and reason in refusal.reason
    assert Parked(estimator).exchange(service, {"a": 1.0}) == Parked(estimator).exchange(
        untouched, {"a": 1.0}
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"level": 7}, "unknown level 7; the levels are 1, 2, 3"),
        ({"level": [0.1, 0.1]}, "2 bounds"),
        ({"level": [0.1, 0.1, -1.0, 1.0]}, "must be positive"),
        ({"prior": [0.0, math.nan, 0.0, 0.0]}, "the prior must be finite"),
        ({"covariance": np.zeros((4, 4)).tolist()}, "not positive definite"),
        ({"onboard": Measurement(XY, [[1.0]], [0.0, 0.0])}, "V must be 2 × 2"),
        ({"ceiling": -1.0}, "the ceiling"),
        ({"time": math.inf}, "made at inf"),
        ({"angles": (9,)}, "angles"),
        ({"motion": Motion(0.0, [0.0] * 4, [[0.0] * 4])}, "dt must be positive"),
        ({"motion": Motion(DT, [0.0] * 4, [[0.0]])}, "a row of the motion"),
        ({"errors": ErrorStates([ErrorSource("a", 2, 1.0)], [0.0], [])}, "an older release"),
        ({"errors": ErrorStates([], [0.0], [], b"", (0, 0, 0))}, "the errors' mean"),
        ({"errors": ErrorStates([], [0.0] * 4, [], b"", (0, 0, 0))}, "does not fit"),
        (
            {"errors": ErrorStates([], [0.0] * 4, [], bytes(104), (0, 0, 0), (Persistence(0, 0, 0),) * 3)},
            "persistence",
        ),
        ({"errors": ErrorStates([ErrorSource("a", 1, 1.0, axes=(7,))], [0.0], [0.0] * 5)}, "malformed"),
        ({"errors": ErrorStates([], [0.0] * 4, [], bytes(104), (0, 0, 0))}, "not positive definite"),
    ],
)
def test_a_malformed_request_is_refused_and_the_next_one_served(change, reason):
    service, car = Service(TESTBED_LEVELS, estimator="robust"), Parked("robust")
    refusal = service.serve(replace(car.request(), **change), DT)
    assert refusal.sender == "car" and reason in refusal.reason
    assert car.exchange(service, {"rsu": 1.0}).selected == ["rsu"]


@both
@pytest.mark.parametrize("selector", [name for name in SELECTORS if name != "none"])
def test_every_selector_helps_under_every_estimator(estimator, selector):
    level = (0.05, 0.05, 0.3, 0.35) if estimator == "robust" else TESTBED_LEVELS[2]
    helped, alone = (Lap(estimator, name, duration=1.5, level=level).run() for name in (selector, "none"))
    assert helped.answers()[-1].bounds[0] < 0.85 * alone.answers()[-1].bounds[0]


def test_a_request_of_only_the_papers_fields_is_served_by_the_robust_center():
    service = Service(TESTBED_LEVELS, estimator="robust")
    service.offer(replace(offer(time=0.9), measurement=position(-0.1, 0.0)), 1.0)
    a = MessageA("car", 1, 1.0, Measurement([], [], []), [0.0, 0.0, 0.0, 1.0], (0.01 * np.eye(4)).tolist(), 2)
    b = service.serve(a, 1.0)
    assert b.selected == ["rsu"] and b.estimate == pytest.approx(a.prior, abs=1e-9)
