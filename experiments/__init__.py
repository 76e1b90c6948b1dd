"""Ask a question and answer it: scenarios, runs, reports, replays and sweeps.

A run goes `planning` → `running` → `storage`, and is read back through `analysis` and `report`.
"""

import testbed.moved  # noqa: F401  (earlier releases' import paths)
from experiments.running.api import run_experiment

__all__ = ["run_experiment"]
