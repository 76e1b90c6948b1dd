"""The `tight` certificate keeps the ellipsoid's promise with a narrower box."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from smc import Sensor, SmcError, select
from smc.estimator import ESTIMATORS, make_estimator
from smc.levels import TESTBED_LEVELS, certified_box
from smc.messages import MessageC
from smc.models import Unicycle
from smc.selection import SELECTORS
from smc.service import Service
from tests.smc.lap import position


@pytest.mark.parametrize("seed", range(20))
def test_the_tight_box_holds_for_any_covariance(seed):
    random = np.random.default_rng(seed)
    size, p = random.integers(2, 6), random.uniform(0.5, 0.99)
    root = random.normal(size=(size, size)) * 10 ** random.uniform(-1, 1, size)
    errors = random.normal(size=(40_000, size)) @ root.T
    box = certified_box(root @ root.T, p, "tight")
    assert (np.abs(errors) <= box).all(axis=1).mean() >= p - 3 * math.sqrt(p * (1 - p) / len(errors))
    assert (box < certified_box(root @ root.T, p)).all()


def test_independent_axes_leave_no_slack():
    box = certified_box(np.eye(4), 0.95, "tight")
    assert box == pytest.approx([2.491] * 4, abs=1e-3)
    assert multivariate_normal(np.zeros(4)).cdf(box, lower_limit=-box) == pytest.approx(0.95, abs=1e-4)


def test_free_axes_take_no_share_of_the_risk():
    choice = select(np.eye(3), [], [2.0, math.inf, math.inf], certificate="tight")
    assert choice.verdict == "met" and choice.bounds[0] == pytest.approx(1.96, abs=1e-3)


@pytest.mark.parametrize("selector", SELECTORS)
def test_every_selector_is_judged_by_it(selector):
    sensors = [Sensor(name, np.eye(2), np.eye(2), 1.0) for name in "abc"]
    loose, tight = (
        select(np.eye(2), sensors, [1.6, 1.6], selector=selector, certificate=name)
        for name in ("ellipsoid", "tight")
    )
    assert tight.bounds == pytest.approx(2.2365 * np.sqrt(tight.covariance.diagonal()), rel=1e-4)
    assert (loose.cost, tight.cost) == {"all": (3, 3), "none": (0, 0)}.get(selector, (2, 1))


@pytest.mark.parametrize("level", [2, [0.1, 0.1, math.inf, math.inf]])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_vehicle_and_center_certify_the_same_box(name, level):
    car = make_estimator(name, Unicycle(), [1e-5] * 4, [0] * 4, [0.01] * 4, dt=0.05, certificate="tight")
    service = Service(TESTBED_LEVELS, estimator=name, certificate="tight")
    service.offer(MessageC("a", "car", 0, 0.0, position(0.0, 0.0), 1.0), 0.0)
    car.accept(b := service.serve(car.request("car", 0, 0.0, level), 0.0))
    z = 2.4909 if level == 2 else 2.2365
    assert car.bounds == pytest.approx(b.bounds)
    assert b.bounds == pytest.approx(z * np.sqrt(car.covariance.diagonal()), rel=1e-4)


def test_an_unknown_certificate_is_refused():
    for call in (
        lambda: select([[1.0]], [], [1.0], certificate="best"),
        lambda: Service({}, certificate="best"),
        lambda: make_estimator("paper", Unicycle(), [1] * 4, [0] * 4, [1] * 4, dt=1, certificate="best"),
    ):
        with pytest.raises(SmcError, match="choose from ellipsoid, tight"):
            call()
