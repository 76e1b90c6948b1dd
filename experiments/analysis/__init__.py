"""From a recording to numbers. `summary` makes `summary.json`; plots are in `experiments.report`."""
