import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.control import Follower
from experiments.planning.paths import Shape, load_path
from smc.models import Bicycle
from testbed.schema.plan import CarPlan
from tests.labs import Rig, plan_of, shipped_lab

DEVICE = shipped_lab().inventory.devices["target"]


def follow(points, speed, state, steps):
    follower, states = Follower(CarPlan(points, True, speed, True), DEVICE), []
    for _ in range(steps):
        control = follower.steer(state), follower.accelerate(state[3], 0.05)
        states.append(state := Bicycle(DEVICE.wheelbase).step(state, control, 0.05).tolist())
    return states


@settings(max_examples=20)
@given(st.floats(0.8, 2), st.floats(0.3, 1.0), st.booleans(), st.floats(-0.3, 0.3), st.floats(-0.5, 0.5))
def test_a_car_settles_on_a_circle_at_its_speed(radius, speed, clockwise, offset, misalignment):
    points = load_path(Shape(shape="circle", radius=radius, clockwise=clockwise), None).points
    heading = (math.pi / 2 if clockwise else -math.pi / 2) + misalignment
    x, y, _, final = follow(points, speed, [-radius + offset, 0, heading, 0], 200)[-1]
    assert math.hypot(x, y) == pytest.approx(radius, abs=0.03) and final == pytest.approx(speed, rel=0.02)


def test_a_car_goes_straight_over_an_eights_crossing():
    states = follow(load_path("eight", None).points, 1.0, [-2, 0, -math.pi / 2, 0], 280)
    assert max(state[0] for state in states) == pytest.approx(2, abs=0.05)
    assert min(state[0] for state in states[200:]) == pytest.approx(-2, abs=0.05)


def test_sparse_waypoints_are_followed_along_their_lines():
    states = follow([(0, 0), (4, 0), (4, 4), (0, 4)], 0.5, [0, 0, 0, 0], 120)
    assert max(abs(state[1]) for state in states) < 1e-3 < states[-1][0] - 2.5


def test_a_frozen_encoder_cannot_wind_the_car_up():
    follower = Follower(CarPlan([(0, 0), (9, 0)], False, 0.5, True), DEVICE)
    for _ in range(200):
        follower.accelerate(0.0, 0.05)
    assert follower.speed < 0.75


@pytest.mark.parametrize("lane", ["belt_lane_three.json", "36_38.csv"])
def test_the_labs_other_lanes_are_driven_with_the_guards_on(data, lane):
    rig = Rig(plan_of("degrade_gps", f"path={data}/paths/{lane}", "speed=1.5", "duration=18")).run()
    assert (rig.director.ended.status, rig.director.ended.reason) == ("completed", None)
    assert rig.stops["target"] > rig.director.start
