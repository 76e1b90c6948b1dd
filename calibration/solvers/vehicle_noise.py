"""How the target's motion model and its onboard sensors err, measured against ground truth."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from calibration.common.least_squares import Array, block_deviation
from calibration.common.run_truth import healthy
from calibration.solvers.camera_noise import APART, autocorrelation, fit_decay
from devices.methods.estimating import own_model
from experiments.storage.recorded_run import Run
from smc.models import HEADING, MODELS, find_model
from smc.noise import PROCESS_STEP, LastingError
from smc.robust.vehicle import finer_step
from testbed.errors import LabError, say
from testbed.geometry import wrap
from testbed.recording.record_kinds import StepInput

SENSORS = {"position": ("position", [0, 1]), "heading": ("imu", [2]), "speed": ("encoder", [3])}
MIN_READINGS = 100
HORIZONS = np.array([0.25, 0.5, 1.0, 2.0])  # seconds; as long as a filter on a degraded GPS remembers
LEAST_PROCESS = 1e-7  # so that a filter never stops listening
MOST_EULER = 0.95  # the rest is kept for what the runs did not show


@dataclass(frozen=True)
class ProcessFit:
    """diag Q for a step of `PROCESS_STEP`, and the evidence for it."""

    Q: Array
    deviations: Array
    growth: Array  # the Q that each run, horizon and axis calls for
    euler_share: float  # of Q in x and y: what `robust`'s finer step does without


def fit_onboard(runs: list[Run], sensor: str) -> tuple[float, float]:
    """The mean square error of a sensor's healthy readings, bias included, and its standard deviation."""
    squares = np.mean(_healthy_errors(runs, sensor)[1] ** 2, axis=1)
    return float(squares.mean()), block_deviation(squares)


def fit_lasting(runs: list[Run], sensor: str) -> LastingError:
    """The part of that error which persists. One too small to be measured keeps the default."""
    times, errors = _healthy_errors(runs, sensor)
    share, time = fit_decay(*autocorrelation(times, errors))
    return LastingError(share * float(np.mean(errors**2)), time) if share else LastingError()


def _healthy_errors(runs: list[Run], sensor: str) -> tuple[Array, Array]:
    """Rising times, with the drives far apart, and the errors of the readings then."""
    fault, axes = SENSORS[sensor]
    rows = [np.empty((0, 1 + len(axes)))]
    drives = [(run, car) for run in runs for car in run.plan.targets]
    for number, (run, car) in enumerate(drives):
        steps = (getattr(step, sensor) for step in run.messages(StepInput, car))
        readings = {reading.captured: reading.value for reading in steps if reading is not None}
        if readings:
            times = np.array(sorted(readings))
            errors = np.array([readings[time] for time in times]) - run.truth(car, times)[:, axes]
            errors = wrap(errors) if sensor == "heading" else errors
            rows.append(np.column_stack([times + number * APART, errors])[healthy(run, car, fault, times)])
    pooled = np.vstack(rows)
    pooled = pooled[np.isfinite(pooled).all(axis=1)]
    if len(pooled) < MIN_READINGS:
        raise LabError(
            f"it gave {len(pooled)} readings without a scripted fault, and {MIN_READINGS} are needed."
        )
    return pooled[:, 0], pooled[:, 1:]


def fit_process(runs: list[Run]) -> ProcessFit:
    """The least Q whose random walk keeps up with the model's true error, in every run and at every horizon.

    The Euler step cuts each bend the same way, and steering lags its command, so one step's error is much
    like the next one's. Their sum outgrows a random walk, and the variance of single steps is too small.
    """
    drives = [(run, car) for run in runs for car in run.plan.targets]
    both = [[_growth(run, car, errors) for errors in _step_errors(run, car)] for run, car in drives]
    fits, finer = np.swapaxes(both, 0, 1)  # run, horizon, 2, axis
    growth, deviations = (fits[:, :, part].reshape(-1, 4) for part in (0, 1))
    worst = growth.argmax(axis=0), np.arange(4)
    Q, deviations = np.maximum(growth[worst], LEAST_PROCESS), deviations[worst]
    wider = int(Q[1] > Q[0])  # the car may later be driven in any direction
    Q[:2], deviations[:2] = Q[wider], deviations[wider]
    share = 1 - max(finer[:, :, 0, :2].max(), LEAST_PROCESS) / Q[0]
    return ProcessFit(Q, deviations, fits[:, :, 0], float(np.clip(share, 0.0, MOST_EULER)))


def _growth(run: Run, car: str, errors: Array) -> Array:
    """For each horizon: the mean square of the summed errors, a `PROCESS_STEP`, and its deviation."""
    dt = run.plan.dt
    found = []
    for horizon in HORIZONS:
        steps = max(1, round(horizon / dt))
        sums = np.column_stack([np.convolve(column, np.ones(steps), "valid") for column in errors.T])
        squares = sums[np.isfinite(sums).all(axis=1)] ** 2 * PROCESS_STEP / (steps * dt)
        if len(squares) < MIN_READINGS:
            raise _too_short(run, car)
        found.append([squares.mean(axis=0), list(map(block_deviation, squares.T))])
    return np.array(found)


def _step_errors(run: Run, car: str) -> Array:
    """The true state less the model's prediction from the true state a step before; NaN where unknown.

    First for the model's own step, and then for `robust`'s finer one.
    """
    steps = run.messages(StepInput, car)
    if len(steps) < MIN_READINGS:
        raise _too_short(run, car)
    name, device = run.plan.model, run.plan.devices[car]
    model = own_model(device)
    use = run.plan.use("model")
    if use.file or use.options:  # a recording's naming a file is no reason to run it
        say(f"warning: Q is fitted to the built-in motion model, and not to {name}.")
    elif name not in MODELS:
        model = find_model(name, device.wheelbase)
    states = run.truth(car, [step.time for step in steps])
    predicted = [
        [move(state, step.control, run.plan.dt) for state, step in zip(states, steps[1:], strict=False)]
        for move in (model.step, partial(finer_step, model))
    ]
    errors: Array = states[1:] - predicted
    errors[..., HEADING] = wrap(errors[..., HEADING])
    errors[:, np.diff([step.step for step in steps]) != 1] = np.nan
    return errors


def _too_short(run: Run, car: str) -> LabError:
    return LabError(
        f"{run.folder} has too few tracked steps of {car}. Name runs of at least 10 s of driving."
    )
