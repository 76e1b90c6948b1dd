"""What `robust` owes to being a model: it does not depend on a sensor's kind or rate, or on the axes."""

import cmath
import math

import msgspec
import numpy as np
import pytest

from smc.estimator import make_estimator
from smc.messages import Measurement, MessageC
from smc.models import Unicycle
from smc.noise import CameraNoise, NoiseFigures
from smc.robust.belief import Belief
from smc.service import Service
from tests.smc.lap import position

DT, V = 0.05, 0.0012
Q, ONBOARD = np.array([7e-5, 7e-5, 4.4e-4, 5.3e-4]), np.array([0.11**2, 0.11**2, 0.02, 0.01])
WHITE = CameraNoise(latency_jitter=0.0, correlation_time=0.0)


def measurement(C, V, y):
    return Measurement(*(np.asarray(part, dtype=float).tolist() for part in (C, V, y)))


def drive(
    sense, *, seed=0, steps=400, fault=lambda time: 0.0, yaw=0.0, groups=((0, 1, 2, 3),), shake=0, **service
):
    """Errors and boxes on a circle. `sense` yields a name, an age in steps and a measurement."""
    random, model, turn = np.random.default_rng(seed), Unicycle(), cmath.rect(1, yaw)

    def turned(state):
        place = turn * complex(*state[:2])
        return np.array([place.real, place.imag, state[2] + yaw, state[3]])

    x = np.array([2.0, -1.0, 0.0, 0.5])
    car, track, rows = make_estimator("robust", model, Q, turned(x), [1e-3] * 4, dt=DT), [turned(x)], []
    center = Service({}, estimator="robust", **service)
    for step in range(1, steps):
        now, control = step * DT, (0.5, 2 * (0.5 - x[3]))
        for _ in range(5):
            x = model.step(x, control, DT / 5)
        x = x + shake * random.normal(size=4) * Q**0.5
        track.append(turned(x))
        y = turned(x + random.normal(size=4) * ONBOARD**0.5 + [fault(now), 0, 0, 0])
        car.predict(control)
        for group in map(list, groups):
            car.update(measurement(np.eye(4)[group], np.diag(ONBOARD[group]), y[group]))
        for name, late, seen in sense(step, track, random):
            assert center.offer(MessageC(name, "car", step, now - late * DT, seen, 1.0), now) is None
        car.accept(center.serve(car.request("car", step, now, [0.13, 0.13, 0.3, 0.35]), now))
        rows.append([*(car.state - track[-1])[:2], *car.bounds[:2]])
    return np.hsplit(np.array(rows), 2)


def coverage(errors, boxes):
    return (np.abs(errors) <= boxes).all(axis=1).mean()


def witnesses(every, ranges):
    def sense(step, track, random):
        for number, way in enumerate((0.3, 1.9, 3.4, 5.0)):
            C = np.array([[math.cos(way), math.sin(way), 0, 0]]) if ranges else np.eye(2, 4)
            if (step + number) % every == 0:
                y = C @ track[-1] + random.normal(0, V**0.5, len(C))
                yield f"s{number}", 0, measurement(C, V * np.eye(len(C)), y)

    return sense


@pytest.mark.parametrize(
    "seeds", [pytest.param(1, marks=pytest.mark.slow), pytest.param(8, marks=pytest.mark.long)]
)
@pytest.mark.parametrize(("every", "ranges"), [(1, True), (10, False)], ids=["ranges", "2 Hz cameras"])
def test_a_drifting_fix_is_caught_by_any_kind_of_witness(every, ranges, seeds):
    runs = [
        drive(witnesses(every, ranges), seed=seed, steps=600, fault=lambda time: 0.02 * max(time - 5, 0))
        for seed in range(seeds)
    ]
    errors, boxes = map(np.vstack, zip(*runs, strict=True))
    assert coverage(errors, boxes) >= 0.95 and np.median(boxes) <= 0.13


@pytest.mark.parametrize("steps", [100, pytest.param(1500, marks=pytest.mark.long)])
def test_thirty_late_sensors_do_not_average_away_the_motion_since(steps):
    names = [f"s{number}" for number in range(30)]

    def sense(step, track, random):
        for name in names if step >= 2 else ():
            yield name, 2, position(*track[-3][:2] + random.normal(0, V**0.5, 2), V)

    figures = NoiseFigures(cameras=dict.fromkeys(names, WHITE))
    errors, boxes = drive(sense, steps=steps, shake=1, selector="all", figures=figures)
    floor = math.sqrt(9.4877 * 2 * Q[0])
    assert coverage(errors, boxes) >= 0.95 and floor < np.median(boxes) < 1.3 * floor


def range_and_bearing(step, track, random):
    along = track[-1][:2] / np.hypot(*track[-1][:2])
    root = np.column_stack([0.11 * along, 0.02 * np.array([-along[1], along[0]])])
    yield "a", 1, measurement(np.eye(2, 4), root @ root.T, track[-2][:2] + root @ random.normal(size=2))


def test_the_worlds_axes_do_not_matter():
    figures = NoiseFigures(cameras={"a": CameraNoise(variance=0.001)})
    case = {"steps": 60, "selector": "all", "figures": figures, "fault": lambda time: 0.6 * (time > 1.5)}
    plain, turned = (drive(range_and_bearing, yaw=yaw, **case)[0] @ [1, 1j] for yaw in (0.0, 2.2))
    assert turned == pytest.approx(plain * cmath.rect(1, 2.2), abs=1e-5)


def test_readings_may_come_in_several_updates_in_any_order():
    one, three = (
        np.hstack(drive(range_and_bearing, steps=60, groups=groups, fault=lambda time: 0.6 * (time > 1.5)))
        for groups in ([(0, 1, 2, 3)], [(3, 1), (2,), (0,)])
    )
    assert three == pytest.approx(one, abs=1e-6)


@pytest.mark.parametrize("dt", [0.05, 0.25])
@pytest.mark.parametrize(("white", "share"), [(1.0, 0.0), (0.3, 0.7), (0.0, 1.0), (16.0, 0.0)])
def test_how_much_of_the_fixs_error_persists_is_found_from_the_fixes(white, share, dt):
    random, car = (
        np.random.default_rng(0),
        make_estimator("robust", Unicycle(), Q, [0] * 4, [1e-3] * 4, dt=dt),
    )
    lasting, kept = random.normal(size=2), math.exp(-dt / 40)
    for _ in range(150):
        lasting = kept * lasting + math.sqrt(1 - kept**2) * random.normal(size=2)
        car.predict((0.0, 0.0))
        car.update(position(*0.5 * (share**0.5 * lasting + white**0.5 * random.normal(size=2)), 0.25))
    found = car.request("car", 0, 0.0, 2).errors.persistence[0]
    assert found.share == pytest.approx(share, abs=0.1) and found.white == pytest.approx(
        max(white, 0.1), rel=0.2
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_widened_box_holds_the_other_estimates_box(seed):
    random = np.random.default_rng(seed)
    ours, other = (Belief(random.normal(size=n), (A := random.normal(size=(n, n))) @ A.T) for n in (6, 4))
    P = ours.covering(other, 4.0).P
    needed = np.abs(other.x - ours.x[:4]) + 2 * np.sqrt(other.P.diagonal())
    assert (np.sqrt((4.0 + 2**2) * P.diagonal()[:4]) >= needed).all()
    assert np.linalg.eigvalsh(P - ours.P).min() > -1e-9


@pytest.mark.parametrize("estimator", ["paper", "robust"])
def test_an_offer_that_is_too_old_is_refused_with_the_reason(estimator):
    service = Service(
        {}, estimator=estimator, figures=NoiseFigures(cameras={"slow": CameraNoise(latency=0.5)})
    )
    slow, usual = (
        service.offer(MessageC(name, "car", 1, 9.5, position(0, 0), 1.0), 10.0) for name in ("slow", "a")
    )
    assert slow is None and "too old: offers keep for 0.32 s" in usual.reason


def test_messages_a_and_b_each_fit_in_a_datagram():
    car, service = (
        make_estimator("robust", Unicycle(), Q, [0, 0, 0, 1], [0.1] * 4, dt=DT),
        Service({}, estimator="robust"),
    )
    for step in range(1, 12):
        car.predict((0.1, 0.0))
        car.update(measurement(np.eye(4), np.diag(ONBOARD), car.state))
        service.offer(MessageC("a", "car", step, step * DT, position(*car.state[:2]), 1.0), step * DT)
        car.accept(b := service.serve(a := car.request("car", step, step * DT, [0.1] * 4), step * DT))
    assert b.errors.sources and max(len(msgspec.msgpack.encode(each)) for each in (a, b)) < 1472


@pytest.mark.parametrize("seed", range(6))
def test_sensors_that_come_go_and_talk_nonsense_never_stop_the_service(seed):
    def sense(step, track, random):
        for name in random.choice(9, random.integers(4), replace=False):
            rows, scale = 1 + name % 5, 10.0 ** random.integers(-5, 9)
            C = random.normal(size=(rows, 4)) * (random.random((rows, 4)) < 0.7)
            y = C @ track[-1] + random.normal(size=rows) * scale * random.choice([1, 1e3, 1e9])
            yield f"s{name}", random.uniform(0, 6), measurement(C, scale**2 * np.eye(rows), y)

    errors, boxes = drive(sense, seed=seed, steps=50)
    assert np.isfinite(boxes).all() and coverage(errors, boxes) >= 0.9


def test_a_fix_may_be_far_finer_than_the_estimate():
    car = make_estimator("robust", Unicycle(), [0] * 4, [5e6, 0, 0, 0], [100.0] * 4, dt=DT)
    service = Service({}, estimator="robust")
    for step in range(1, 10):
        car.predict((0.0, 0.0))
        car.update(position(5e6, 0.0, 1e-10))
        car.accept(service.serve(car.request("car", step, step * DT, [1.0] * 4), step * DT))
    assert 0 < car.bounds[0] < 1e-3
