import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.readings import Detection, Sightings
from devices.vision.locate import match, reference_point, scaled_variance, surface_point
from testbed.geometry import Pose
from testbed.schema.inventory import CarSize, Placement
from tests.devices.vision.support import POLE, SIZE

CAMERA = POLE.optical()
angles = st.floats(-math.pi, math.pi)
sizes = st.builds(CarSize, length=st.floats(0.1, 0.6), width=st.floats(0.1, 0.4), height=st.floats(0.05, 0.3))


def seen(*cars, camera=CAMERA):
    points = [surface_point(Pose.planar(*car), SIZE, camera.position) for car in cars]
    return Sightings(
        0.0, 0, [Detection((0, 0, 1, 1), 0.8, camera.inverse().apply(point)) for point in points]
    )


@given(angles, angles, st.floats(0.8, 5), st.floats(0, 3), sizes)
def test_the_surface_point_is_on_the_box_and_leads_back_to_the_axle(heading, bearing, reach, height, size):
    car, eye = (
        Pose.planar(1, -2, heading),
        (1 + reach * math.cos(bearing), reach * math.sin(bearing) - 2, height),
    )
    point = surface_point(car, size, eye)
    middle = (size.length / 2 - size.overhang, 0, size.height / 2)
    from_middle = np.subtract(car.inverse().apply(point), middle)
    assert max(2 * abs(from_middle) / (size.length, size.width, size.height)) == pytest.approx(1)
    assert math.dist(point, eye) < math.dist(car.apply(middle), eye)
    assert reference_point(point, eye, heading, size) == pytest.approx((1, -2))


def test_a_follower_sees_the_tail():
    assert surface_point(Pose.planar(2, 0, 0), SIZE, (0, 0, 0.06)) == pytest.approx((1.92, 0, 0.06))


def test_variance_grows_fourfold_as_confidence_vanishes():
    assert [scaled_variance(2, confidence) for confidence in (1, 0.5, 0)] == [2, 5, 8]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("others", [[], [(2, 0.6)]])
def test_the_target_is_picked_from_beside_another_car(order, others):
    sightings = seen(*[(2, 0, 1), (2, 0.6, -2)][::order])
    found = match(sightings, CAMERA, (2.05, 0.05, 1), 0.08, SIZE, others)
    assert (found.x, found.y, found.confidence) == pytest.approx((2, 0, 0.8))


@given(angles, angles, st.floats(0, 0.25), st.floats(0.01, 1))
def test_another_car_alone_in_view_is_never_offered(bearing, heading, error, spread):
    other = (2 + 0.6 * math.cos(bearing), 0.6 * math.sin(bearing))
    predicted = (2 + error * math.cos(bearing), error * math.sin(bearing), 0.3)
    assert match(seen((*other, heading)), CAMERA, predicted, spread, SIZE, [other]) is None


def test_an_untracked_car_beyond_reach_is_not_offered():
    assert match(seen((2, 0.6, 0)), CAMERA, (2, 0, 0), 0.08, SIZE) is None


def test_two_cars_equally_near_the_prediction_are_ambiguous():
    assert match(seen((2, 0.3, 0)), CAMERA, (2, 0, 0), 0.08, SIZE) is not None
    assert match(seen((2, 0.3, 0), (2, -0.33, 0)), CAMERA, (2, 0, 0), 0.08, SIZE) is None


def test_nothing_seen_and_a_point_high_above_the_floor_match_nothing():
    shelf = Detection((0, 0, 1, 1), 0.9, CAMERA.inverse().apply((2, 0, 0.9)))
    assert match(seen(), CAMERA, (2, 0, 0), 0.08, SIZE) is None
    assert match(Sightings(0, 0, [shelf]), CAMERA, (2, 0, 0), 0.08, SIZE) is None


@pytest.mark.parametrize(
    "true",
    [
        Placement(position=(0.03, 0.04, 1), yaw=math.radians(3), pitch=0.45),
        Placement(position=(0, 0.04, 1.03), pitch=0.45 - math.radians(3)),
        Placement(position=(0.3, 0, 1), pitch=0.45),
        Placement(position=(0, -0.3, 1), pitch=0.45),
    ],
)
def test_a_misplaced_camera_still_matches(true):
    sightings = seen((3, 0, 1), (2.2, -0.5, 0), camera=true.optical())
    assert match(sightings, CAMERA, (3, 0, 1), 0.03, SIZE, [(2.2, -0.5)]).detection == sightings.detections[0]
