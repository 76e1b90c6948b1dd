"""Which fitted noise figures a scenario gets in a lab."""

from pathlib import Path

from experiments.planning.scenario import SHIPPED, ScenarioFile
from smc.noise import CameraNoise, NoiseFigures
from testbed.cli import say
from testbed.errors import InputError
from testbed.lab.calibration_files import read_noise
from testbed.lab.opening import TEMPLATE, Lab


def noise_figures(lab: Lab, source: ScenarioFile) -> NoiseFigures:
    """What `robust` runs on: those of `_noise_file`, or a simulation's own noise."""
    scenario = source.scenario
    if (file := _noise_file(lab, source)) is not None:
        figures = read_noise(file)
        if _sets_process(source) and list(scenario.noise.process) != figures.process:
            say(
                f"warning: the robust estimator ignores `noise.process`, and takes the fitted Q of {file}. "
                "To change it, edit a copy of that file and name the copy as `noise_file:`."
            )
        return figures
    if scenario.simulation is None:
        raise InputError(
            "the robust estimator needs this lab's noise figures. Record a run with the paper estimator, "
            "fit them with `python -m calibration.noise RUN`, and name the file as `noise:` in the inventory."
        )
    white = CameraNoise(latency=0.0, latency_jitter=0.0, correlation_time=0.0, correlated_share=0.0)
    return NoiseFigures(
        list(scenario.noise.process), cameras=dict.fromkeys(scenario.simulation.sensors, white)
    )


def fitted_process(lab: Lab, source: ScenarioFile) -> list[float] | None:
    """The lab's fitted Q, for the report's tuned baseline. A run that needs no figures goes on without."""
    try:
        return None if (file := _noise_file(lab, source)) is None else read_noise(file).process
    except InputError as error:
        if source.scenario.estimator == "robust":
            raise
        say(f"warning: the report will give no tuned onboard-only error: {error}")
        return None


def _noise_file(lab: Lab, source: ScenarioFile) -> Path | None:
    """The scenario's, or the inventory's, or for virtual devices one that was fitted to the shipped lab."""
    scenario = source.scenario
    if scenario.noise_file is not None:
        return source.folder_of("noise_file") / scenario.noise_file
    if scenario.simulation is not None:
        return None
    if lab.inventory.noise is not None:
        return lab.path(lab.inventory.noise)
    if lab.backend == "hardware":
        return None
    if scenario.cameras.noise_file is not None:
        return source.folder_of("cameras.noise_file") / scenario.cameras.noise_file
    return TEMPLATE / "noise.yaml"


def _sets_process(source: ScenarioFile) -> bool:
    """Whether the user wrote a `noise.process`, on the command line or in a file that we do not ship."""
    written = "process" in ((source.document.data or {}).get("noise") or {})
    return written and (source.folder != SHIPPED or source.folder_of("noise.process") != source.folder)
