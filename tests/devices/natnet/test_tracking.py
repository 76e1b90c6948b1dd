import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.natnet import Tracker
from devices.readings import Body, MocapFrame
from testbed.geometry import Pose
from testbed.schema.inventory import Device, Placement

RATE = 120
CARS = {"a": Device(role="vehicle", rigid_body="A"), "b": Device(role="vehicle", rigid_body=2)}


def accepted(scene, seconds, name="a"):
    """When a car had a pose. `scene(t)` gives each car's (x, y, yaw), or None while it is lost."""
    tracker, times = Tracker(CARS), []
    for number in range(round(seconds * RATE)):
        a, b = scene(number / RATE)
        bodies = [
            Body(2, "B", b is not None, Pose.planar(*b or (0, 0, 0))),
            Body(1, "A", a is not None, Pose.planar(*a or (0, 0, 0))),
        ]
        poses = tracker.update(MocapFrame(number / RATE, number, bodies))
        assert set(poses) | set(tracker.missing()) == set(CARS)
        assert not set(poses) & set(tracker.missing())
        times += [number / RATE] * (name in poses)
    return times


def first_after(times, moment):
    return min(time for time in times if time >= moment)


def test_the_pose_is_the_rear_axles():
    car = Device(role="vehicle", rigid_body="A", rear_axle=Placement(position=(-0.1, 0, -0.05), yaw=0.2))
    body = Body(1, "A", True, Pose((1, 2, 0.05), Pose.planar(0, 0, math.pi / 2).quaternion))
    pose = Tracker({"a": car}).update(MocapFrame(0, 0, [body]))["a"]
    assert (*pose.position, pose.yaw) == pytest.approx((1, 1.9, 0, math.pi / 2 + 0.2))


@pytest.mark.parametrize(
    ("bodies", "why"),
    [
        ([Body(5, "Other", True, Pose())], "streams Other (id 5), but no `A`"),
        ([Body(1, "A", False, Pose())], "has lost rigid body `A`"),
        ([Body(1, "A", True, Pose()), Body(3, "A", True, Pose())], "2 rigid bodies as `A`"),
    ],
)
def test_a_missing_pose_says_why(bodies, why):
    tracker = Tracker(CARS)
    assert "no frame" in tracker.missing()["a"]
    assert tracker.update(MocapFrame(0, 0, bodies)) == {}
    assert why in tracker.missing()["a"]


@settings(max_examples=30)
@given(st.floats(-2, 2), st.floats(0.21, 3), st.floats(0, 0.25), st.integers(0, 99))
def test_honest_driving_is_never_doubted(speed, radius, gap, seed):
    noise = random.Random(seed)

    def on_circle(angle):
        x, y = radius * math.sin(angle), -radius * math.cos(angle)
        return x + noise.gauss(0, 3e-4), y + noise.gauss(0, 3e-4), angle + noise.gauss(0, 0.005)

    def scene(t):
        angle = speed * t / radius
        return (None, None) if 0.3 < t < 0.3 + gap else (on_circle(angle), on_circle(angle + 0.4 / radius))

    expected = [n / RATE for n in range(RATE) if not 0.3 < n / RATE < 0.3 + gap]
    assert accepted(scene, 1) == expected


@pytest.mark.parametrize("glitch", [(1, 0, 0), (0, 0, math.pi), (0, 0, 1), (math.nan, 0, 0)])
@pytest.mark.parametrize("length", [0.005, 0.2])
def test_a_glitch_is_left_out_and_nothing_else(glitch, length):
    times = accepted(lambda t: (glitch if 0.5 <= t < 0.5 + length else (0, 0, 0), (3, 3, 0)), 1)
    assert times == [n / RATE for n in range(RATE) if not 0.5 <= n / RATE < 0.5 + length]


@pytest.mark.parametrize("name", ["a", "b"])
@pytest.mark.parametrize("hidden", [0, 0.1, 0.28])
@pytest.mark.parametrize(("apart", "speed"), [(0.2, 0), (0.2, 2), (0.5, 0.5), (2, 1)])
def test_swapped_bodies_outlast_the_guard(name, hidden, apart, speed):
    def scene(t):
        cars = (speed * t, 0, 0), (speed * t, apart, 0)
        return cars if t < 0.5 else (None, None) if t < 0.5 + hidden else cars[::-1]

    assert first_after(accepted(scene, 2, name), 0.5) >= 1.5


@pytest.mark.parametrize(("place", "back_by"), [((2, 1, 0.5), 3.0), ((0, 0, 3), 4.01), ((9, 9, 0), 4.01)])
def test_a_car_that_was_carried_is_taken_back(place, back_by):
    times = accepted(lambda t: ((0, 0, 0) if t < 1 else None if t < 3 else place, (3, 3, 0)), 5)
    assert first_after(times, 3) <= back_by
    assert times[-100:] == [n / RATE for n in range(500, 600)]


def test_a_body_that_keeps_jumping_never_settles():
    times = accepted(lambda t: ((0, 0, 0) if t < 0.5 else (50 + int(t * 4) % 2, 0, 0), (3, 3, 0)), 3)
    assert max(times) < 0.5


@settings(max_examples=300)
@given(
    speed=st.floats(0, 2),
    off=st.floats(0.02, 3),
    towards=st.floats(-math.pi, math.pi),
    twist=st.sampled_from([0, 0.3, math.pi]),
    before=st.integers(0, 16),
    after=st.integers(0, 16),
)
def test_one_bad_pose_among_lost_frames_costs_no_good_one(speed, off, towards, twist, before, after):
    def scene(t):
        number, angle = round(t * RATE) - 40, speed * t / 2
        x, y, bad = 2 * math.sin(angle), -2 * math.cos(angle), number == 0
        pose = x + bad * off * math.cos(towards), y + bad * off * math.sin(towards), angle + bad * twist
        return (None if number and -before <= number <= after else pose), (9, 9, 0)

    good = [n / RATE for n in range(41 + after, 80)]
    assert accepted(scene, 80 / RATE)[-len(good) :] == good


def test_a_take_that_is_played_back_is_no_truth():
    tracker = Tracker(CARS)
    assert tracker.update(MocapFrame(0, 0, [Body(1, "A", True, Pose())], playback=True)) == {}
    assert "Edit mode" in tracker.missing()["a"]
