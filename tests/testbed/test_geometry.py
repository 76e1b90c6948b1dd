import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from testbed.geometry import Pose, from_angles, wrap
from testbed.schema.inventory import Placement

angles = st.tuples(st.floats(-3.1, 3.1), st.floats(-1.5, 1.5), st.floats(-3.1, 3.1))
points = st.tuples(*[st.floats(-10, 10)] * 3)
poses = st.builds(lambda position, turn: Pose(position, from_angles(*turn)), points, angles)


@given(points, angles, points)
def test_a_pose_agrees_with_scipy(position, turn, point):
    pose = Pose(position, from_angles(*turn))
    assert pose.apply(point) == pytest.approx(
        Rotation.from_euler("ZYX", turn).apply(point) + position, abs=1e-9
    )
    assert pose.yaw == pytest.approx(turn[0], abs=1e-9)


@given(poses, poses, points)
def test_composing_and_inverting(a, b, point):
    assert (a @ b).apply(point) == pytest.approx(a.apply(b.apply(point)), abs=1e-9)
    assert a.inverse().apply(a.apply(point)) == pytest.approx(point, abs=1e-9)


@given(poses, st.floats(0, 1), st.sampled_from([1, -1]))
def test_interpolation_between_nearby_poses_is_scipys(start, share, sign):
    end = start @ Pose((0.1, 0, 0), tuple(sign * q for q in from_angles(0.1, 0.02)))
    expected = Slerp([0, 1], Rotation.from_quat([start.quaternion, end.quaternion]))(share)
    between = start.towards(end, share)
    assert (Rotation.from_quat(between.quaternion) * expected.inv()).magnitude() < 1e-4
    assert math.dist(between.position, start.position) == pytest.approx(0.1 * share, abs=1e-9)


@given(st.floats(-100, 100))
def test_wrap(angle):
    assert abs(wrap(angle)) <= math.pi
    assert np.exp(1j * wrap(angle)) == pytest.approx(np.exp(1j * angle))


def test_a_camera_facing_north_and_down_has_east_on_its_right():
    camera = Placement(position=(0, 0, 1), yaw=math.pi / 2, pitch=math.pi / 4).optical()
    assert camera.apply((0, 0, math.sqrt(2))) == pytest.approx((0, 1, 0), abs=1e-12)
    assert camera.rotate((1, 0, 0)) == pytest.approx((1, 0, 0), abs=1e-12)
