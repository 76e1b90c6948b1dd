"""Ask a question and answer it: scenarios, runs, reports, replays and sweeps.

Inside the project, a run goes `scenario.read_scenario` → `planning.make_plan` → `runner.record_run`, and is
read back through `data.Run`, `steps.steps_of` and `metrics.summarize`.
"""

from experiments.api import run_experiment

__all__ = ["run_experiment"]
