"""With no witness, `robust` may doubt a live fix for a while, but must not stray from it for good."""

import math

import numpy as np
import pytest

from smc.estimator import make_estimator
from smc.messages import Measurement, MessageC
from smc.models import Unicycle
from smc.service import Service
from tests.smc.lap import position

DT, Q = 0.2, [8e-5, 8e-5, 4e-4, 8e-4]


def drive(fault, *, name="robust", sigma=0.11, lasts=0.0, turn=0.0, seconds=150, seed=0, watched=None):
    """Errors and boxes in x and y. With `watched` the car is served, and a camera sees it for that long."""
    random, model, x = np.random.default_rng(seed), Unicycle(), np.array([0, 0, 0, 0.5])
    car, service = make_estimator(name, model, Q, x, [1e-3] * 4, dt=DT), Service({}, estimator=name)
    V, kept = np.array([sigma**2, sigma**2, 0.02, 0.01]), math.exp(-DT / lasts) if lasts else 0.0
    lasting, rows = random.normal(size=2), []
    for step in range(1, round(seconds / DT)):
        now = step * DT
        for _ in range(4):
            x = model.step(x, (turn, 0.0), DT / 4)
        lasting = kept * lasting + math.sqrt(1 - kept**2) * random.normal(size=2)
        y = x + np.concatenate([lasting, random.normal(size=2)]) * V**0.5 + fault(now)
        there = ~np.isnan(y)
        car.predict((turn + random.normal(0, 0.03), random.normal(0, 0.1)))
        car.update(Measurement(np.eye(4)[there].tolist(), np.diag(V[there]).tolist(), y[there].tolist()))
        if watched is not None:
            if now < watched:
                service.offer(MessageC("a", "car", step, now, position(*x[:2]), 1.0), now)
            car.accept(service.serve(car.request("car", step, now, [0.1, 0.1, 1, 1]), now))
        rows.append([*(car.state - x)[:2], *car.bounds[:2]])
    return np.hsplit(np.array(rows), 2)


def rmse(errors):
    return math.sqrt(2 * np.mean(errors**2))


def coverage(errors, boxes):
    return (np.abs(errors) <= boxes).all(axis=1).mean()


def ramp(axis, times, offsets):
    return lambda time: np.eye(4)[axis] * np.interp(time, times, offsets)


def outage(time):
    """The encoder goes wrong while there is no fix to show it."""
    return np.array([*[math.nan if 10 < time < 40 else 0.0] * 2, 0.0, 0.06 * (time > 20)])


FAULTS = {
    "a fix that jumps and slides back": ramp(0, [20, 20.1, 40], [0, 3, 0]),
    "a fix that slides off and jumps back": ramp(1, [20, 26, 26.1], [0, 4, 0]),
    "a gyro that drifts": ramp(2, [10, 40], [0, 0.5]),
    "a wheel that wears": ramp(3, [10, 40], [0, 0.25]),
    "an outage": outage,
}


@pytest.mark.parametrize("lasts", [0.0, pytest.param(20.0, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_it_ends_near_the_fix_and_on_the_whole_does_as_well_as_the_papers_filter(lasts):
    runs = {name: drive(fault, lasts=lasts) for name, fault in FAULTS.items()}
    for name, (errors, boxes) in runs.items():
        assert rmse(errors[-100:]) < 0.3 and boxes[-100:].max() < 0.7, name
    ratios = [rmse(runs[name][0]) / rmse(drive(FAULTS[name], name="paper", lasts=lasts)[0]) for name in runs]
    assert np.exp(np.log(ratios).mean()) < 1.2 and np.mean([coverage(*run) for run in runs.values()]) >= 0.95


@pytest.mark.parametrize("off", [1.0, pytest.param(30.0, marks=pytest.mark.slow)])
def test_a_fix_that_stays_elsewhere_is_believed_in_the_end(off):
    """As it must be, if the car was carried there."""
    errors, boxes = drive(ramp(0, [10, 10.1], [0, off]), seconds=240)
    assert errors[-1] == pytest.approx([off, 0], abs=0.15) and boxes[-1].max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("watched", [0, 15], ids=["never", "until it leaves"])
def test_a_center_without_witnesses_does_as_well_as_the_vehicle_alone(watched):
    case = {"fault": ramp(3, [20, 20.1], [0, 0.15]), "lasts": 20.0, "seconds": 200}
    (alone, its_boxes), (errors, boxes) = drive(**case), drive(**case, watched=watched)
    assert errors[-100:] == pytest.approx(alone[-100:], abs=0.03)
    assert boxes[-100:] == pytest.approx(its_boxes[-100:], rel=0.1) and coverage(errors, boxes) >= 0.95


@pytest.mark.long
def test_random_excursions_of_the_fix_and_drifts_of_the_dead_reckoning():
    ratios, covered, ends = [], [], []
    for seed in range(60):
        random = np.random.default_rng(seed)
        sigma = math.exp(random.uniform(math.log(0.03), math.log(0.5)))
        times = 10 + np.cumsum([0, *np.exp(random.uniform(math.log(0.2), math.log(20), 3))])
        if seed % 3:
            fault = ramp(seed % 2, times, [0, *random.normal(0, 20 * sigma, 2), 0])
        else:
            fault = ramp(2 + seed % 2, times[::3], [0, random.uniform(0.1, 0.4 if seed % 2 else 1.2)])
        case = {"sigma": sigma, "lasts": random.choice([0, 5, 30]), "turn": random.choice([0, 0.05, 0.4])}
        (errors, boxes), (paper, _) = (
            drive(fault, name=name, seconds=240, seed=seed, **case) for name in ("robust", "paper")
        )
        ratios.append(rmse(errors) / rmse(paper))
        covered.append(coverage(errors, boxes))
        ends.append(rmse(errors[-100:]) / sigma)
    assert np.exp(np.log(ratios).mean()) < 1 and np.mean(covered) >= 0.95 and max(ends) < 4
