import math
from dataclasses import replace

import numpy as np
import pytest

from calibration.common.least_squares import separation
from calibration.common.tracks import track_of
from calibration.solvers.drive_fit import Drive, fit_drives
from devices.vision.locate import surface_point
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.schema.inventory import CarSize, Placement

CAMERA = Placement(position=(0.2, -2.2, 1.0), yaw=1.5, pitch=0.5, roll=0.03).optical()
STAMP_DELAY, LATENCY = 0.04, 0.09


def circle(along):
    return Pose.planar(math.cos(along), math.sin(along), along + math.pi / 2)


def line(along):
    return Pose.planar(math.sin(along), 0, 0)


def steady(time):
    return 0.8 * time


def surging(time):
    return 0.8 * time + 0.8 * math.sin(0.7 * time)


def drive(shape, pace, seed=0, seconds=120, memory=0.0):
    """Sightings at 10 Hz with 35 mm of noise, a parked car in view, and a tenth of the depths wrong."""
    random = np.random.default_rng(seed)
    rows, error = [], np.zeros(2)
    for time in np.arange(0, seconds, 0.1):
        error = memory * error + math.sqrt(1 - memory**2) * random.normal(0, 0.035, 2)
        car = Pose((*error, random.normal(0, 0.005))) @ shape(pace(time))
        point = CAMERA.inverse().apply(surface_point(car, CarSize(), CAMERA.position))
        stretch = random.uniform(1.05, 1.6) if random.random() < 0.1 else 1
        parked = CAMERA.inverse().apply((0.3, 0.2, 0.1)) + random.normal(0, 0.03, 3)
        rows += [(time, *np.multiply(point, stretch)), (time, *parked)]
    rows = np.array(rows)
    truth = track_of([(time, shape(pace(time))) for time in np.arange(0, seconds, 0.04)])
    return Drive(rows[:, 0] + STAMP_DELAY, rows[:, 0] + LATENCY, rows[:, 1:], truth, CarSize())


def test_pose_and_latency_come_from_no_first_guess_despite_outliers():
    result = fit_drives([drive(circle, surging)])
    distance, angle = separation(result.pose, CAMERA)
    assert distance < 0.015 and angle < math.radians(0.4)
    assert (result.time_offset, result.latency) == pytest.approx((STAMP_DELAY, LATENCY), abs=0.01)
    assert result.fit.held_out.std(axis=0)[:2] == pytest.approx(0.035, rel=0.25)


def test_errors_that_persist_widen_the_stated_uncertainty():
    white, slow = (fit_drives([drive(circle, surging, memory=memory)]) for memory in (0, 0.8))
    assert slow.fit.deviations[0] > 1.7 * white.fit.deviations[0]
    assert np.all(np.abs(np.subtract(slow.pose.position, CAMERA.position)) < 3.5 * slow.fit.deviations[:3])


@pytest.mark.parametrize(
    "shape, pace, seconds, cause",
    [
        (circle, steady, 120, "yaw, latency undetermined"),
        (line, surging, 120, "tilt about x.* undetermined"),
        (circle, surging, 8, "too seldom"),
        (circle, lambda time: 0.0, 30, "too seldom"),
    ],
)
def test_a_drive_that_leaves_something_free_is_refused(shape, pace, seconds, cause):
    with pytest.raises(LabError, match=cause):
        fit_drives([drive(shape, pace, seconds=seconds)])


def test_detections_of_something_else_are_refused():
    real = drive(circle, surging)
    with pytest.raises(LabError):
        fit_drives([replace(real, points=np.random.default_rng(0).permutation(real.points))])
