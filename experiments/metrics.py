"""`summary.json`: a run's figures, from its recording alone. A figure over no steps is null."""

from collections import Counter
from typing import Any

import numpy as np

from experiments.data import Array, Run
from experiments.steps import Steps, phases, steps_of
from testbed.plan import AXES
from testbed.records import Estimate, Lost, Notice, Served

FORMAT = 1
TOLERANCE = 1e-9  # so that a box that meets its level exactly is not failed by rounding

Summary = dict[str, Any]


def summarize(run: Run) -> Summary:
    """The whole summary."""
    steps, plan, manifest = steps_of(run), run.plan, run.manifest
    estimates = run.messages(Estimate)
    ledger = dict.fromkeys(plan.ideal_sensors or [name for name, d in plan.devices.items() if d.camera], 0.0)
    for estimate in estimates:
        for sensor, payment in estimate.payments.items():
            ledger[sensor] = ledger.get(sensor, 0.0) + payment
    lost: Counter[str] = Counter()
    for loss in run.messages(Lost):
        lost[loss.agent] += loss.count
    notices = sorted(run.of(Notice), key=lambda record: record[1])
    return {
        "format": FORMAT,
        "experiment": manifest.experiment,
        "backend": manifest.backend,
        "host": manifest.host,
        "selector": plan.selector,
        "estimator": plan.estimator,
        "seed": plan.seed,
        "p": plan.p,
        "status": run.ended.status,
        "reason": run.ended.reason,
        "phases": [
            {
                "name": name,
                "start": start,
                "end": end,
                **block(steps[(steps.time >= start) & (steps.time < end)]),
            }
            for name, start, end in phases(run)
        ],
        **_service_blocks(steps),
        "targets": {name: _service_blocks(steps[steps.target == name]) for name in plan.targets},
        "timing": _timing(run, estimates),
        "ledger": ledger,
        "charged": {
            name: sum(sum(e.payments.values()) for e in run.messages(Estimate, name)) for name in plan.targets
        },
        "lost_records": dict(lost),
        "notices": [
            {
                "time": round(time - run.start, 3),
                "kind": notice.kind,
                "agent": notice.agent,
                "text": notice.text,
            }
            for _, time, notice in notices
        ],
    }


def block(steps: Steps) -> Summary:
    """The figures over some steps. Those in a tracking gap count in `steps` and in no error figure."""
    error, served = steps.error, steps[steps.in_service]
    return {
        "steps": len(steps),
        "rmse": _rmse(error),
        "onboard_rmse": _rmse(steps.onboard_error),
        "within_requested": _within(error, steps.requested),
        "within_certified": _within(error, steps.certified),
        "certified_median": {axis: _quantile(steps.certified[:, i], 50) for i, axis in enumerate(AXES)},
        "level_met": _mean(
            (served.certified <= served.requested * (1 + TOLERANCE)).all(axis=1).astype(float)
        ),
        "cost_per_step": _mean(steps.cost),
        "nees": _mean(steps.nees),
        "deadline_misses": int(steps.missed.sum()),
        "steps_without_truth": int(np.isnan(error[:, 0]).sum()),
    }


def _service_blocks(steps: Steps) -> Summary:
    return {"service": block(steps[steps.in_service]), "observed": block(steps[steps.offers > 0])}


def _mean(values: Array) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def _quantile(values: Array, percent: float) -> float | None:
    return float(np.percentile(values, percent)) if len(values) else None


def _rmse(error: Array) -> dict[str, float | None]:
    squares = dict(zip(AXES, error.T**2, strict=True))
    means = {
        key: _mean(values) for key, values in (squares | {"position": squares["x"] + squares["y"]}).items()
    }
    return {key: None if mean is None else mean**0.5 for key, mean in means.items()}


def _within(error: Array, box: Array) -> dict[str, float | None]:
    inside = np.where(np.isnan(error + box), np.nan, np.abs(error) <= box)
    shares = dict(zip(AXES, inside.T, strict=True)) | {
        "position": inside[:, :2].prod(1),
        "all": inside.prod(1),
    }
    return {key: _mean(values) for key, values in shares.items()}


def _timing(run: Run, estimates: list[Estimate]) -> Summary | None:
    """Only a real-time run is timed: in lockstep, messages and selection take no time."""
    if run.manifest.host != "real time" or not any(estimate.requested for estimate in estimates):
        return None
    return {
        "round_trip_ms": _spread([e.round_trip for e in estimates if e.round_trip is not None]),
        "selection_ms": _spread([served.duration for served in run.messages(Served)]),
        "deadline_misses": sum(estimate.missed for estimate in estimates),
    }


def _spread(seconds: list[float]) -> dict[str, float | None]:
    return {
        key: _quantile(1000 * np.array(seconds), at) for key, at in (("p50", 50), ("p99", 99), ("max", 100))
    }
