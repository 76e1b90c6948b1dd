"""`summary.json`: a run's figures, from its recording alone. A figure over no steps is null."""

import math
from collections import Counter
from itertools import compress
from typing import Any

import numpy as np

from devices.readings import Sightings
from experiments.analysis.camera_errors import Offers, bump, offers_of, sighted
from experiments.analysis.camera_faults import camera_warnings, fault_counts
from experiments.analysis.incidents import gaps, holds, notices, parked, while_driving
from experiments.analysis.phases import phases_by_target
from experiments.analysis.plugin_values import plugin_figures
from experiments.analysis.steps import Steps, counted, steps_of
from experiments.analysis.tracking import tracking_error
from experiments.storage.recorded_run import Array, Run
from smc.messages import MessageC
from testbed.bus.messages import Truth
from testbed.recording.record_kinds import Estimate, Fired, Hold, Lost, Notice, Parked, Served, StepInput
from testbed.schema.plan import AXES
from testbed.schema.plugins import PluginValues

FORMAT = 1
KINDS = (Truth, StepInput, Estimate, Sightings, MessageC, Served, Notice, Lost, Hold, Parked, PluginValues)
TOLERANCE = 1e-9  # so that a box that meets its level exactly is not failed by rounding
PARKED = "parked for good"
MOST_PHASES = 12  # in a table, beyond which those of one name share a row

Summary = dict[str, Any]


def summarize(run: Run) -> Summary:
    """The whole summary. `run` needs no more than the records in `KINDS`."""
    steps, plan, manifest = steps_of(run), run.plan, run.manifest
    estimates, offers = counted(run), offers_of(run)
    ledger = dict.fromkeys([*plan.sellers, *sorted(offers)], 0.0)
    for estimate in estimates:
        for sensor, payment in estimate.payments.items():
            ledger[sensor] = ledger.get(sensor, 0.0) + payment
    lost: Counter[str] = Counter()
    for loss in run.messages(Lost):
        lost[loss.agent] += loss.count
    cameras = {name: _camera(run, steps, name, offers.get(name)) for name in ledger}
    return {
        "format": FORMAT,
        "experiment": manifest.experiment,
        "backend": manifest.backend,
        "host": manifest.host,
        "selector": plan.selector,
        "estimator": plan.estimator,
        "controller": plan.controller,
        "certificate": plan.certificate,
        "seed": plan.seed,
        "p": plan.p,
        "status": run.ended.status,
        "reason": run.ended.reason,
        "elapsed": run.elapsed,
        "warnings": run.warnings + _warnings(run, cameras, lost) + camera_warnings(run, offers),
        **_phases(run, steps),
        **_blocks(steps),
        "targets": {name: _blocks(steps[steps.target == name]) for name in plan.targets},
        "timing": _timing(run, estimates),
        "ledger": ledger,
        "charged": {name: sum(sum(e.payments.values()) for e in counted(run, name)) for name in plan.targets},
        "cameras": cameras,
        "recorded": plugin_figures(run),
        "lost_records": dict(lost),
        "damage": {"lost_records": run.damage.lost, "warning": run.warnings[0]} if run.damage else None,
        "gaps": [{"agent": gap.device, "start": gap.start, "end": gap.end} for gap in gaps(run)],
        "holds": [{"start": hold.start, "end": hold.end, "reason": hold.text} for hold in holds(run)],
        "firings": [{"time": one.at, "car": one.car, "when": str(one.when)} for one in run.messages(Fired)],
        "notices": [
            {"time": time, "kind": notice.kind, "agent": notice.agent, "text": notice.text}
            for time, notice in notices(run)
        ],
    }


def block(steps: Steps) -> Summary:
    """The figures over some steps. Those in a tracking gap count in `steps` and in no error figure."""
    error, served = steps.error, steps[steps.in_service]
    return {
        "steps": len(steps),
        "rmse": _rmse(error),
        "onboard_rmse": _rmse(steps.onboard_error),
        "tracking_error": tracking_error(steps.off_path),
        "tuned_onboard_rmse": _rmse(steps.tuned_error),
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


def phases_shown(summary: Summary) -> list[tuple[str, Summary]]:
    """The rows of a table of phases, each with its label."""
    if len(summary["phases"]) > MOST_PHASES and (pooled := summary.get("phases_pooled")):
        return [(f"{one['name']} (×{one['count']})", one) for one in pooled]
    return [(", ".join(filter(None, (one["name"], one.get("target")))), one) for one in summary["phases"]]


def _phases(run: Run, steps: Steps) -> Summary:
    """Each phase in turn; and if any name comes again, the steps of each name together."""
    listed = []
    for target, spans in phases_by_target(run).items():
        own, whose = (steps[steps.target == target], {"target": target}) if target else (steps, {})
        listed += [
            {"name": name, **whose, "start": start, "end": end, **block(own.between(start, end))}
            for name, start, end in spans
        ]
    counts = Counter(phase["name"] for phase in listed)
    pooled = ({"name": name, "count": n, **block(steps[steps.phase == name])} for name, n in counts.items())
    return {"phases": listed, "phases_pooled": list(pooled) if len(counts) < len(listed) else []}


def _blocks(steps: Steps) -> Summary:
    served = steps[steps.in_service]
    return {"service": block(served), "observed": block(served[served.offers > 0]), "overall": block(steps)}


def _camera(run: Run, steps: Steps, name: str, offers: Offers | None) -> Summary:
    """A sensor's figures. It is available at a step if it saw that target since the step before."""
    others = steps[steps.target != name]
    available = others.naming(name, "offered").astype(float)
    residual, variance, latency, shift = np.empty(0, complex), np.empty(0), np.empty(0), None
    if offers is not None:
        residual, variance, latency = offers.residual, offers.variance, offers.latency
        available, shift = sighted(others, offers, run.plan.dt).astype(float), bump(run, name, offers)
    residual, ranged = residual[~np.isnan(residual)], offers is not None and offers.ranged
    bias = {"x": _mean(residual.real), "y": _mean(residual.imag)}
    return {
        "offers": len(latency),
        "availability": _mean(available),
        "bought": sum(name in estimate.payments for estimate in counted(run)),
        "rejected": sum(name in estimate.rejected for estimate in counted(run)),
        "bias": {"x": None, "y": None, "range": bias["x"]} if ranged else bias,
        "rmse": _root(_mean(np.abs(residual) ** 2)),
        "declared_rmse": _root(_mean((1 if ranged else 2) * variance)),
        "latency_ms": _spread(latency[~np.isnan(latency)].tolist()),
        "bumped": shift is not None,
        "misplacement": shift,
        **fault_counts(run, name),
    }


def parked_warnings(summary: Summary) -> list[str]:
    """Those of a summary's warnings that tell of an observer that parked."""
    return [warning for warning in summary.get("warnings", ()) if PARKED in warning]


def _warnings(run: Run, cameras: Summary, lost: Counter[str]) -> list[str]:
    return [
        *{f"Alarm: {notice.text}.": None for _, notice in notices(run) if notice.kind == "alarm"},
        *(one.text for one in run.messages(Notice) if run.manifest.backend == "dataset" and not one.agent),
        *(
            f"{name} {PARKED} at about {time:.1f} s, because {reason}. From then on it watched from where "
            "it stood, if at all, so this run is not the one that the scenario describes."
            for name, (time, reason) in parked(run).items()
        ),
        *(
            f"{name}'s camera seems to have been bumped: against ground truth it misplaces cars by "
            f"{100 * camera['misplacement']:.1f} cm, which its noise does not explain. "
            "Measure its pose again with `python -m calibration.extrinsics`."
            for name, camera in cameras.items()
            if camera["bumped"]
        ),
        *(
            f"{count} of {agent}'s records never reached the recording, so the figures leave them out."
            for agent, count in lost.items()
            if count
        ),
    ]


def _root(square: float | None) -> float | None:
    return None if square is None else math.sqrt(square)


def _mean(values: Array) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def _quantile(values: Array, percent: float) -> float | None:
    return float(np.percentile(values, percent)) if len(values) else None


def _rmse(error: Array) -> dict[str, float | None]:
    squares: dict[str, Array] = dict(zip(AXES, error.T**2, strict=True))
    squares |= {"position": squares["x"] + squares["y"]}
    return {key: _root(_mean(values)) for key, values in squares.items()}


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
    served = run.of(Served)
    driving = while_driving(run, [time for _, time, _ in served])
    return {
        "round_trip_ms": _spread([e.round_trip for e in estimates if e.round_trip is not None]),
        "selection_ms": _spread([one.duration for _, _, one in compress(served, driving)]),
        "deadline_misses": sum(estimate.missed for estimate in estimates),
    }


def _spread(seconds: list[float]) -> dict[str, float | None]:
    return {
        key: _quantile(1000 * np.array(seconds), at) for key, at in (("p50", 50), ("p99", 99), ("max", 100))
    }
