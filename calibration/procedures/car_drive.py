"""Measure a car: nudge it, see that it went as told, drive it, and fit."""

import numpy as np
from matplotlib.figure import Figure

from calibration.common.saving import today
from calibration.procedures.car_course import STAIR, STAIRS, course
from calibration.solvers.car_fit import LOWER_BOUND, Drive, fit_car
from calibration.solvers.car_nudge import check_nudge
from calibration.solvers.car_plot import plot_fit
from devices.readings import DriveReading, ImuReading
from devices.uart.registry import steering_range
from devices.virtual.world import starting_place
from experiments.running.carry_out import record_run
from experiments.running.terminal import Display
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Truth
from testbed.cli import say
from testbed.errors import LabError
from testbed.lab.car_calibration import CarCalibration, Settings
from testbed.lab.opening import Lab
from testbed.recording.record_kinds import DriveCommand
from testbed.schema.plan import Plan


def measure_car(lab: Lab, name: str, centre: complex | None, fast: bool) -> tuple[CarCalibration, Figure]:
    """The car's calibration and the picture of its fit. If there is none, `LabError` says why."""
    device = lab.inventory.devices[name]
    nudge, laps = course(lab, name, centre, fast)
    x, y, heading = starting_place(laps.cars[name])
    xs, ys = zip(*laps.cars[name].path, strict=True)
    say(
        f"{name} starts at ({x:.2f}, {y:.2f}), heading {heading:.2f} rad. It moves a few centimetres, and "
        f"then drives for {laps.duration:.0f} s within x {min(xs):.1f} to {max(xs):.1f} and y {min(ys):.1f} "
        f"to {max(ys):.1f} m. Keep half a metre around that clear."
    )
    try:
        check_nudge(_drive(lab, nudge, name, fast))
        fit = fit_car(_drive(lab, laps, name, fast), STAIR * STAIRS)
    except LabError as error:
        raise type(error)(f"{name} was not calibrated: {error}") from None
    braking = fit.figures.braking or device.braking
    if fit.evidence[LOWER_BOUND]:
        say(
            f"warning: {name}'s braking of {braking:g} m/s² is only a lower bound, since its stops from "
            f"{np.nanmax(fit.speed[2]):.2f} m/s did not show the limit of its brakes. The guard will "
            f"count on {min(braking, device.braking):g}."
        )
    elif braking < device.braking:
        say(
            f"warning: {name} brakes at {braking:g} m/s², so the guard will count on that, not on "
            f"{device.braking:g}."
        )
    calibration = CarCalibration(
        version=1,
        method=f"calibration.car, on the {lab.backend} backend",
        date=today(),
        device=name,
        measured_with=Settings.of(device),
        figures=fit.figures,
        fit=fit.evidence,
    )
    return calibration, plot_fit(fit)


def _drive(lab: Lab, plan: Plan, name: str, fast: bool) -> Drive:
    with Display(plan) as display:
        folder, ended = record_run(lab, plan, fast=fast, watcher=display)
    if ended.status != "completed":
        raise LabError(f"{(ended.reason or '').rstrip('.')}. The recording is in {folder}.")
    run, device = Run(folder, [Truth, DriveCommand, DriveReading, ImuReading]), plan.devices[name]
    right, left = steering_range(device)
    commands = [
        (at, one.speed, min(max(one.steering, right), left)) for _, at, one in run.of(DriveCommand, name)
    ]
    speeds = [(one.captured, one.speed) for one in run.messages(DriveReading, name) if one.speed is not None]
    yaws = [(one.captured, one.yaw) for one in run.messages(ImuReading, name)]
    if not commands or (device.imu and not yaws):
        raise LabError(f"{folder} holds no {'IMU readings' if commands else 'commands'}. See `fab status`.")
    return Drive(
        run.tracks[name][:, :4],
        np.array(commands),
        np.reshape(speeds, (-1, 2)),
        np.reshape(yaws, (-1, 2)),
        device.wheelbase,
    )
