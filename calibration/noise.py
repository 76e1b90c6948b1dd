"""`python -m calibration.noise`: the noise figures that the `robust` estimator runs on."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calibration.common import options
from testbed.cli import run_command, say
from testbed.errors import LabError

if TYPE_CHECKING:
    from calibration.solvers.camera_noise import CameraFit
    from experiments.storage.recorded_run import Run


def main(
    folders: Annotated[list[Path], typer.Argument(metavar="RUN...", help="The folders of recorded runs.")],
    out: options.OutOption = None,
) -> None:
    """Fit Q, the onboard errors, and each camera's bias, variance, latency and correlation time.

    Name runs at the slowest and the fastest speed that you will use, made after the cameras were calibrated.
    Readings from while a fault was scripted are left out.

    \b
    Example:
      python -m calibration.noise runs/slow runs/fast --out calibrations/noise.yaml
    """
    from calibration.common import saving
    from calibration.common.run_truth import label, read_runs
    from calibration.solvers.residual_plots import noise_residuals
    from calibration.solvers.vehicle_noise import fit_lasting, fit_process
    from smc.messages import MessageC
    from smc.noise import NoiseFigures
    from testbed.lab.calibration_files import NoiseFile
    from testbed.recording.record_kinds import StepInput
    from testbed.schema.plan import AXES

    runs = read_runs(folders, [MessageC, StepInput])
    process, onboard, cameras = fit_process(runs), _onboard(runs), _cameras(runs)
    rows = {f"process.{axis}": pair for axis, *pair in zip(AXES, process.Q, process.deviations, strict=True)}
    rows |= {f"onboard.{sensor}": list(pair) for sensor, pair in onboard.items()}
    uncertainty = {name: float(sigma) for name, (_, sigma) in rows.items()}
    for name, fit in cameras.items():
        uncertainty |= {f"cameras.{name}.{key}": sigma for key, sigma in fit.deviations.items()}
    figures = NoiseFigures(
        process.Q.tolist(),
        {sensor: variance for sensor, (variance, _) in onboard.items()},
        {name: fit.noise for name, fit in cameras.items()},
        {sensor: fit_lasting(runs, sensor) for sensor in onboard if sensor != "position"},
        process.euler_share,
    )
    document = NoiseFile(
        version=2,
        method="errors against ground truth",
        date=saving.today(),
        runs=[label(run) for run in runs],
        figures=figures,
        uncertainty=uncertainty,
    )
    out = out or saving.FOLDER / "noise.yaml"
    saving.save(document, noise_residuals(process, cameras), out)
    for name, (value, sigma) in rows.items():
        print(f"{name:17} {value:9.3g} ± {sigma:.1e}")
    print(f"{'euler_share':17} {figures.euler_share:9.3g}")
    for sensor, lasting in figures.lasting.items():
        print(f"{'lasting.' + sensor:17} {lasting.variance:9.3g} for {lasting.correlation_time:.2g} s")
    for name, fit in cameras.items():
        print(_describe(name, fit))
    print(saving.inventory_line("at the top level of the inventory", "noise", out, Path()))


def _onboard(runs: list["Run"]) -> dict[str, tuple[float, float]]:
    from calibration.solvers.vehicle_noise import SENSORS, fit_onboard

    fits = {}
    for sensor in SENSORS:
        try:
            fits[sensor] = fit_onboard(runs, sensor)
        except LabError as error:
            say(f"warning: the onboard {sensor} is left out: {error}")
    return fits


def _cameras(runs: list["Run"]) -> dict[str, "CameraFit"]:
    from calibration.solvers.camera_noise import fit_camera

    fits = {}
    devices = {name: device for run in runs for name, device in run.plan.devices.items() if device.camera}
    for name, device in devices.items():
        try:
            fits[name] = fit_camera(runs, name)
        except LabError as error:
            say(f"warning: {name} is left out, and so keeps cautious defaults: {error}")
            continue
        noise = fits[name].noise
        if noise.variance > 1.2 * device.variance:
            say(
                f"warning: {name} claims too little noise. Give it `variance: {noise.variance:.2g}` in the "
                "inventory."
            )
        if math.hypot(*noise.bias) > math.sqrt(noise.variance):
            say(
                f"warning: {name}'s bias exceeds its noise. Run `python -m calibration.extrinsics`, then "
                "record again."
            )
    return fits


def _describe(name: str, fit: "CameraFit") -> str:
    noise, sigma = fit.noise, fit.deviations
    lasting = f"{noise.correlated_share:.0%} of it persists for {noise.correlation_time:.2g} s"
    return (
        f"{name}, from {len(fit.errors)} offers, with {fit.outliers} outliers left out:\n"
        f"  bias      {1000 * noise.bias[0]:.1f}, {1000 * noise.bias[1]:.1f} mm ± "
        f"{1000 * sigma['bias']:.1f}\n  variance  {noise.variance:.3g} ± {sigma['variance']:.1e} at "
        f"confidence 1; {lasting if noise.correlated_share else 'none of it persists'}\n"
        f"  latency   {1000 * noise.latency:.1f} ms, jitter {1000 * noise.latency_jitter:.1f} ms"
    )


if __name__ == "__main__":
    run_command(main)
