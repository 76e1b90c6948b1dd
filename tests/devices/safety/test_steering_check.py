"""No change of speed makes a sound servo look broken, or hides one that is off."""

import cmath
import math
import random

import pytest

from devices.safety.accounts import Accounts
from devices.safety.steering_check import judge_steering
from testbed.bus.messages import Odometry
from testbed.geometry import Pose
from tests.labs import lone_car

CAR = lone_car().inventory.devices["target"]
STEP, PARTS = 0.05, 5


def verdicts(legs, gain=1.0, lost=lambda: False):
    """Of a bicycle with a late motor and servo, told each leg's (seconds, speed, steering) in turn."""
    accounts, place = Accounts(), 0j
    time = heading = speed = angle = told = steered = 0.0
    for seconds, command, steering in legs:
        for _ in range(round(seconds / STEP)):
            for _ in range(PARTS):
                dt = STEP / PARTS
                speed += (command - speed) * dt / 0.1
                angle += (gain * steering - angle) * dt / 0.06
                heading += speed * dt * math.tan(angle) / CAR.wheelbase
                place, time = place + cmath.rect(speed * dt, heading), time + dt
                accounts.see(time, Pose.planar(place.real, place.imag, heading))
            told, steered = told + command * STEP, steered + steering * STEP
            totals = {"told": told, "steered": steered, "place": (0, 0, 0), "counted": None}
            if not lost():
                accounts.hear(Odometry(run="", time=time, speed=command, yaws=0, yaw=0, yaw_time=0, **totals))
            for _ in accounts.pair_up():
                if verdict := judge_steering("target", CAR, accounts):
                    yield verdict


CHANGES = {
    "steers after it has stopped": [(4, 0.5, 0), (0.2, 0, 0), (3, 0, -0.5)],
    "steers before it starts": [(4, 0, 0.5), (0.1, 0, 0), (2, 0.5, 0)],
    "steers as it creeps": [(4, 0.8, 0), (0.2, 0.02, 0), (3, 0.02, 0.5), (1, 0.8, 0)],
    "steers the other way in a pause": [(4, 0.3, 0.3), (0.2, 0, 0.3), (2, 0, -0.5), (2, 0.3, 0.3)],
}


@pytest.mark.parametrize("legs", CHANGES.values(), ids=CHANGES)
def test_what_a_car_is_told_at_rest_is_not_held_against_it(legs):
    assert not list(verdicts(legs))


@pytest.mark.parametrize("seed", range(10))
def test_no_mix_of_speeds_angles_and_lost_reports_is_held_against_it(seed):
    draw = random.Random(seed)
    legs = [
        (draw.uniform(0.2, 1.5), draw.choice([0, 0, 0.03, 0.2, 0.5, 1]), draw.uniform(-0.5, 0.5))
        for _ in range(30)
    ]
    assert not list(verdicts(legs, lost=lambda: draw.random() < 0.1))


@pytest.mark.parametrize(("gain", "cause"), [(0, "servo is likely off"), (-1, "likely reversed")])
def test_a_fault_shows_in_a_car_that_goes_by_fits_and_starts(gain, cause):
    legs = [(0.15, 0.3, 0.4), (0.3, 0, 0.4), (0.6, 0, 0)] * 6
    assert cause in next(verdicts(legs, gain))
