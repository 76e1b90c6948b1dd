import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.control import Follower, Track
from devices.control.controllers import CONTROLLER
from experiments.planning.paths import Shape, load_path
from smc.models import Bicycle
from testbed.plugins.plugin import Plugin
from testbed.schema.plan import CarPlan
from testbed.schema.plugins import PluginUse
from tests.labs import Rig, plan_of, shipped_lab

DEVICE = shipped_lab().inventory.devices["target"]
EACH = pytest.mark.parametrize("controller", CONTROLLER.built_in)


def follow(points, speed, state, steps, controller="pure_pursuit", speeds=None):
    car = CarPlan(points, True, speed, True, speeds=speeds)
    follower, states = Follower(car, DEVICE, Plugin(CONTROLLER, PluginUse(controller))), []
    for _ in range(steps):
        control = follower.steer(state), follower.accelerate(state[3], 0.05)
        states.append(state := Bicycle(DEVICE.wheelbase).step(state, control, 0.05).tolist())
    return states


@EACH
@settings(max_examples=12)
@given(st.floats(0.8, 2), st.floats(0.3, 1.0), st.booleans(), st.floats(-0.3, 0.3), st.floats(-0.5, 0.5))
def test_a_car_settles_on_a_circle_at_its_speed(controller, radius, speed, clockwise, offset, misalignment):
    points = load_path(Shape(shape="circle", radius=radius, clockwise=clockwise), None).points
    heading = (math.pi / 2 if clockwise else -math.pi / 2) + misalignment
    x, y, _, final = follow(points, speed, [-radius + offset, 0, heading, 0], 200, controller)[-1]
    assert math.hypot(x, y) == pytest.approx(radius, abs=0.03) and final == pytest.approx(speed, rel=0.02)


@EACH
def test_a_car_goes_straight_over_an_eights_crossing(controller):
    states = follow(load_path("eight", None).points, 1.0, [-2, 0, -math.pi / 2, 0], 280, controller)
    assert max(state[0] for state in states) == pytest.approx(2, abs=0.05)
    assert min(state[0] for state in states[200:]) == pytest.approx(-2, abs=0.05)


@EACH
def test_a_path_is_driven_at_its_own_speeds(controller):
    points = load_path(Shape(shape="circle", radius=2), None).points
    states = follow(
        points, 2.0, [-2, 0, -math.pi / 2, 0], 330, controller, [0.5 if y < 0 else 1.2 for _, y in points]
    )
    for side, speed in ((-1, 0.5), (1, 1.2)):
        own = [state[3] for state in states if side * state[1] > 1.5]
        assert own and own == pytest.approx([speed] * len(own), rel=0.05)


def test_stanley_cuts_a_change_of_bend_less_than_pure_pursuit_does():
    path = load_path("eight", None).points
    track = Track(CarPlan(path, True, 1.0, True), 0.01)
    pursuit, stanley = (
        max(track.distance(*state[:2]) for state in follow(path, 1.0, [-2, 0, -math.pi / 2, 0], 280, name))
        for name in CONTROLLER.built_in
    )
    assert stanley < 0.6 * pursuit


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


@given(st.booleans(), st.floats(-2, 2), st.floats(-2, 2), st.integers(-40, 400), st.integers(1, 80))
def test_skipping_points_never_misses_the_nearest(closed, x, y, first, count):
    track = Track(CarPlan(load_path("eight", None).points, closed, 0.5, True), DEVICE.wheelbase)
    first = first if closed else abs(first) % len(track.points)
    distances = abs(track.points - complex(x, y))
    least = min(distances[track.index(number)] for number in range(first, first + count))
    assert distances[track.nearest(x, y, first, first + count)] == pytest.approx(least, abs=1e-12)
