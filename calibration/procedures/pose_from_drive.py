"""`calibration.extrinsics` with no board: from the recordings of drives to a camera's calibration."""

import numpy as np
from msgspec.structs import replace

from calibration.common.least_squares import rms
from calibration.common.run_truth import healthy, true_track
from calibration.common.saving import Result, camera_calibration
from calibration.solvers.drive_fit import Drive, fit_drives
from calibration.solvers.residual_plots import drive_residuals
from devices.readings import Sightings
from experiments.storage.recorded_run import Run
from testbed.errors import InputError
from testbed.lab.calibration_files import camera_frame
from testbed.lab.opening import Lab


def cameras_in(runs: list[Run]) -> list[str]:
    """The devices whose cameras took part."""
    return sorted({agent for run in runs for agent, _, _ in run.of(Sightings)})


def with_first_target(lab: Lab, car: str) -> Lab:
    """The lab with this target listed first, which makes it the one that takes a scenario's path."""
    devices = lab.inventory.devices
    targets = [name for name in devices if devices[name].role == "target"]
    if car not in targets:
        raise InputError(
            f"--car {car}: the targets in {lab.file} are {', '.join(targets) or 'none'}. A vehicle is "
            "measured from any RUN in which it drives."
        )
    return Lab(replace(lab.inventory, devices={car: devices[car]} | devices), lab.file, lab.folder)


def calibrate_from_runs(runs: list[Run], name: str) -> Result:
    """Calibrate a camera from its raw sightings and ground truth alone, with no use of its supposed pose."""
    runs = [run for run in runs if run.messages(Sightings, name)]
    devices = [run.plan.devices[name] for run in runs]
    sizes = {(device.camera.width, device.camera.height) for device in devices if device.camera}
    if len(sizes) > 1:
        raise InputError("its resolution differs between these runs. Name runs of one resolution.")
    drives = [_drive(run, name, car) for run in runs for car in run.plan.cars if car != name]
    drive = fit_drives(drives)
    fit = drive.fit
    evidence = {
        "sightings": len(fit.inliers),
        "outliers": int((~fit.inliers).sum()),
        "rms": rms(fit.residuals[fit.inliers]),
        "held_out_rms": rms(fit.held_out),
    }
    backends = ", ".join(sorted({run.manifest.backend for run in runs}))
    method = f"a drive on the {backends} backend"
    calibration = camera_calibration(method, camera_frame(devices[0]), drive.pose, drive.deviations, evidence)
    calibration = replace(
        calibration,
        time_offset=drive.time_offset,
        latency=drive.latency,
        resolution=sizes.pop(),
        surfaces=drive.surfaces,
    )
    return Result(calibration, drive_residuals(name, drive))


def _drive(run: Run, camera: str, car: str) -> Drive:
    rows = np.reshape(
        [
            (sightings.captured, arrived, *detection.point)
            for _, arrived, sightings in run.of(Sightings, camera)
            for detection in sightings.detections
        ],
        (-1, 5),
    )
    rows = rows[healthy(run, camera, "camera", rows[:, 0])]
    carrier = None if run.plan.devices[camera].role == "rsu" else camera
    return Drive(
        rows[:, 0], rows[:, 1], rows[:, 2:], true_track(run, car, carrier), run.plan.devices[car].size, car
    )
