"""What the car could have had for nothing: the paper's filter on its onboard readings, with a fitted Q."""

import numpy as np
from msgspec.structs import replace

from devices.agents.navigator import OnboardFilter
from experiments.storage.recorded_run import Array, Run
from smc.noise import PROCESS_STEP
from testbed.recording.record_kinds import StepInput


def tuned_states(run: Run, target: str) -> dict[int, Array]:
    """Its state by step, as far as the recorded readings are whole. Empty without a fitted Q."""
    inputs = {one.step: one for one in run.messages(StepInput, target)}
    if run.plan.fitted_process is None or 0 not in inputs:
        return {}
    x, y, heading, speed = np.multiply(run.plan.fitted_process, run.plan.dt / PROCESS_STEP).tolist()
    plan = replace(run.plan, estimator="paper", noise=replace(run.plan.noise, process=(x, y, heading, speed)))
    plan = replace(plan, model="bicycle", plugins={})  # never code that a recording names
    tuned, states = OnboardFilter(target, plan, inputs[0]), dict[int, Array]()
    while (step := len(states)) in inputs:
        tuned.step(inputs[step])
        states[step] = np.asarray(tuned.estimator.state, dtype=float)
    return states
