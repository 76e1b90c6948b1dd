"""Judges a car's first few centimetres, steered to the left and then to the right, before it may drive."""

import cmath
import math

import numpy as np

from calibration.solvers.car_fit import GAINS, OPTIONS, STEP, Drive, Grid
from testbed.errors import LabError

MOVED = 0.005  # m to each side
LEAST_SHARE = 0.2  # of the steering that was asked for; some boards steer only while they drive


def check_nudge(drive: Drive) -> None:
    """Refuse to go on unless the car went ahead and to each side, as it was told."""
    grid = Grid(drive)
    way, told = complex(grid.way.sum()), float(grid.commanded(drive.commands[:, 1]).sum()) * STEP
    left = grid.commanded(drive.commands[:, 2]) > 0
    facts = f"told to go {100 * told:.0f} cm, it went {100 * abs(way):.1f} cm"
    if min(abs(grid.way[side].sum()) for side in (left, ~left)) < MOVED:
        counted = float(np.trapezoid(drive.speeds[:, 1], drive.speeds[:, 0])) if len(drive.speeds) else 0.0
        raise LabError(
            f"{facts} by ground truth and {100 * counted:.0f} cm by its encoder. Either the motor is "
            f"stalled, off or stands below {drive.commands[:, 1].max():g} m/s, or `rigid_body` is stuck or "
            "another car's."
        )
    if abs(angle := cmath.phase(way)) > math.pi / 4:
        raise LabError(
            f"{facts}, at {angle:.2f} rad to its heading. Correct `rear_axle.yaw` or `optitrack.up_axis`; "
            "if it really went backwards, its motor is reversed (`drive.options`)."
        )
    if abs(way) > 1.5 * GAINS[1] * told:
        raise LabError(f"{facts}. {OPTIONS}.")
    asked = drive.commands[:, 2].max()
    first, second = (
        math.atan(drive.wheelbase * grid.turn[side].sum() / grid.ahead[side].sum()) for side in (left, ~left)
    )
    share = (first - second) / (2 * asked)  # in which the trim cancels
    facts = (
        f"told to steer {asked:+.2f} and {-asked:+.2f} rad, it drove as with {first:+.2f} and {second:+.2f}"
    )
    if share < -LEAST_SHARE:
        raise LabError(
            f"{facts}. The steering is likely reversed: change the sign of `servo_gain` in `drive.options`, "
            "or reverse the servo in the board's settings."
        )
    if share < LEAST_SHARE:
        raise LabError(
            f"{facts}. The servo is likely off, as a VESC's is from the factory. If the car did turn, check "
            "`optitrack.up_axis`."
        )
