"""What a run's plug-ins recorded of their own."""

from collections import defaultdict

import numpy as np

from experiments.storage.recorded_run import Array, Run
from testbed.schema.plugins import PluginValues


def plugin_series(run: Run) -> dict[str, Array]:
    """Rows of the scenario's time and the value, by DEVICE.KIND.NAME."""
    rows = defaultdict(list)
    for _, time, one in run.of(PluginValues):
        for name, value in one.values.items():
            rows[f"{one.device}.{one.kind}.{name}"].append((time - run.start, value))
    return {name: np.array(rows[name]) for name in sorted(rows)}


def plugin_figures(run: Run) -> dict[str, dict[str, float]]:
    """A few figures of each, for the summary."""
    series = {name: rows[:, 1] for name, rows in plugin_series(run).items()}
    return {
        name: {
            "count": len(values),
            "mean": float((values / len(values)).sum()),
            "min": float(values.min()),
            "max": float(values.max()),
            "last": float(values[-1]),
        }
        for name, values in series.items()
    }
