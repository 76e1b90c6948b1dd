"""Stamps, frames and measurements from ROS 2's fields. `tests/ros` has the same through real rclpy."""

import math
from itertools import pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.ros2.drive import command_values
from devices.ros2.frames import Frames
from devices.ros2.link import Heard
from devices.ros2.poses import Edge, Tree
from devices.ros2.sensors import pose_observation, range_observation
from devices.ros2.source import rotation
from devices.ros2.stamps import Stamps
from smc.messages import Measurement
from testbed.geometry import Pose
from testbed.schema.inventory import Device
from testbed.schema.ros import SensorOptions, Stamped

WALL = 1.8e9  # this machine's wall clock, less its monotonic one


def heard(captured, delay, clock):
    return Heard(captured + delay, WALL + captured + delay, WALL + captured + clock, [])


@given(st.floats(-1e6, 1e6), st.integers(0, 99))
def test_a_clock_that_is_off_and_a_jittery_link_give_the_time_of_capture(clock, seed):
    stamps, random = Stamps(Stamped("/a", latency=0.03)), Random(seed)
    times = [step / 50 for step in range(200)]
    mapped = [stamps.captured(heard(time, 0.03 + random.expovariate(100), clock)) for time in times]
    assert mapped[100:] == pytest.approx(times[100:], abs=0.002)
    assert stamps.offset == pytest.approx(0.03 - clock, abs=0.002)


@pytest.mark.parametrize("step", [-3600, -0.2, 0.2, 3600])
def test_a_clock_that_is_set_loses_no_reading(step):
    stamps, times = Stamps(Stamped("/a")), [n / 50 for n in range(100)]
    assert [stamps.captured(heard(t, 0, step * (t > 1))) for t in times] == pytest.approx(times, abs=1e-5)


def test_a_backlog_stays_old_and_is_named():
    stamps = Stamps(Stamped("/a"))
    for time in (n / 50 for n in range(250)):
        assert stamps.captured(heard(time, 0.5 * (time > 1), 7)) == pytest.approx(time, abs=1e-5)
    assert "/a comes late" in stamps.problem("/a") and "`stamps: arrival`" in stamps.problem("/a")


def test_the_other_kinds_of_stamp():
    assert Stamps(Stamped("/a", "synchronized")).captured(heard(5, 0.07, 0)) == pytest.approx(5, abs=1e-5)
    assert Stamps(Stamped("/a", "arrival", 0.02)).captured(heard(5, 0.07, 9)) == pytest.approx(5.05)
    stamps = Stamps(Stamped("/a"))
    assert [stamps.captured(Heard(now, WALL, 0.0, [])) for now in (1, 2)] == [1, 2]
    assert [stamps.captured(Heard(now, WALL, 4.0, [])) for now in (1, 2)] == [1, None]


def frames_of(rates, silent_from, seconds=2):
    """Each body is at x = the time. The last falls silent."""
    frames, made = Frames(list(rates), lambda body: f"{body} is silent"), []
    for tick in range(1000 * seconds):
        now = tick / 1000
        for index, (body, rate) in enumerate(rates.items()):
            is_silent = index == len(rates) - 1 and now > silent_from
            if (tick + 3 * index) % round(1000 / rate) == 0 and not is_silent:
                frames.add(body, now, now, Pose.planar(now, 0, 0))
        made += [(now, frame) for frame in frames.take(now)]
    return made


@pytest.mark.parametrize("rates", [(120, 120), (20, 20), (100, 25), (20, 240)])
def test_every_body_is_in_every_frame_until_it_falls_silent(rates):
    made = frames_of(dict(zip("ab", rates, strict=True)), 1)
    for now, frame in (one for one in made if 0.1 < one[1].captured < 1.9):
        a, b = frame.bodies
        assert a.tracked and now - frame.captured <= 0.062
        assert b.tracked == (frame.captured < 1) or abs(frame.captured - 1) < 0.06
        assert b.why_lost == ("" if b.tracked else "b is silent")
        for body in (one for one in frame.bodies if one.tracked):
            assert body.pose.position[0] == pytest.approx(frame.captured, abs=0.0021)
    assert all(0 <= b.captured - a.captured <= 0.06 for (_, a), (_, b) in pairwise(made[1:]))


def test_frames_go_on_while_all_are_silent():
    late = [frame for now, frame in frames_of({"7": 100}, 1) if now > 1.01]
    assert len(late) > 10 and {(one.id, one.tracked) for frame in late for one in frame.bodies} == {
        (7, False)
    }


def test_a_tree_gives_no_pose_through_a_missing_outdated_or_circular_link():
    tree = Tree("map")
    tree.edges["car"] = Edge("odom", Pose.planar(1, 0, 0), 5.0)
    assert tree.mover("car") is None
    tree.edges["odom"] = Edge("map", Pose.planar(0, 0, math.pi / 2), 4.0)
    tree.edges["map"] = Edge("earth", Pose.planar(9, 9, 0), None)
    assert tree.mover("car") == "car" and tree.pose("car", 5.0).position == pytest.approx((0, 1, 0))
    assert tree.pose("car", 7.0) is None
    tree.edges["odom"] = Edge("car", Pose(), 5.0)
    assert tree.mover("car") is None


@given(st.floats(-3.14, 3.14))
def test_both_ways_of_writing_a_heading(yaw):
    for fields in (1.57, 0, yaw, 1), (0, 0, math.sin(yaw / 2), math.cos(yaw / 2)):
        assert Pose(quaternion=rotation(fields)).yaw == pytest.approx(yaw, abs=1e-9)
    assert rotation((0, 0, 0, 0)) is rotation((math.nan, 0, 0, 1)) is rotation((1.57, 0, math.inf, 1)) is None


@given(st.floats(-2, 2), st.floats(-0.7, 0.7))
def test_accel_is_of_the_cars_centre(speed, steering):
    car = Device(role="vehicle", rigid_body=1)
    centre, rate = command_values("Accel", car, speed, steering)
    assert command_values("Twist", car, speed, steering) == (speed, rate)
    assert centre == pytest.approx(math.copysign(math.hypot(speed, rate * car.wheelbase / 2), speed))


@given(st.lists(st.floats() | st.floats(-1, 1) | st.just(0.0), min_size=8, max_size=8), st.booleans())
def test_a_pose_is_offered_only_if_the_smc_would_take_it(numbers, heading):
    covariance = [0.0] * 36
    for index, value in zip((0, 7, 35, 1, 6, 5), numbers[2:], strict=True):
        covariance[index] = value
    fields = [*numbers[:2], 0, 0, 0, 0, 1, covariance]
    if seen := pose_observation(0, fields, SensorOptions("/a", heading=heading), 0.002):
        Measurement(seen.C, seen.V, seen.y).check(4, finest=1e-6)


def test_covariances_and_ranges():
    covariance, options = [0.0] * 36, SensorOptions("/a", heading=True)
    covariance[0], covariance[7], covariance[1], covariance[6] = 0.04, 0.09, 0.01, 0.01
    seen = pose_observation(0, [1, 2, 3, 0, 0, 1, 0, covariance], options, 0.5)
    assert seen.y == pytest.approx([1, 2, -math.pi]) and seen.V == [
        [0.04, 0.01, 0],
        [0.01, 0.09, 0],
        [0, 0, 0.5],
    ]
    for fields, variance in ([2, 0, 0, None], 0.5), ([2, 1, 4, 0.01], 0.01), ([2, 1, 4, 0.0], 0.5):
        assert [[variance]] == range_observation(0, fields, options, 0.5, (0, 0, 1)).V
    for distance in (0.5, 5, math.inf, math.nan):
        assert range_observation(0, [distance, 1, 4, None], options, 0.5, (0, 0, 1)) is None
