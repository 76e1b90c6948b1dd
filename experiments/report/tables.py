"""A summary's figures as tables."""

import shlex
from collections.abc import Mapping

from experiments.analysis.incidents import faults
from experiments.analysis.summary import Summary, phases_shown
from experiments.report.page import NOTHING, Flagged, Table, number, percent
from experiments.report.subject import Subject
from testbed.recording.record_kinds import Fired

MOST_EVENTS = 100


def coverage_cell(block: Summary, key: str, p: float) -> str:
    """The share of steps inside the certified box, flagged if it is below p."""
    share = block["within_certified"][key]
    return Flagged(percent(share)) if share is not None and share < p else percent(share)


def block_table(first: str, rows: list[tuple[str, Summary, float]], caption: str = "") -> Table:
    """The main figures of each block, given with its label and its p."""
    errors = {"rmse": "RMSE (m)", "onboard_rmse": "Onboard (m)"}
    if any(block["tuned_onboard_rmse"]["position"] is not None for _, block, _ in rows):
        errors["tuned_onboard_rmse"] = "Tuned (m)"
        caption += " Tuned: the paper's filter with the lab's fitted Q, on the onboard readings alone."
    header = [first, "Steps", *errors.values(), "Off path (m)"]
    header += ["Within k", "Within k*", "Level met", "Cost/step"]
    cells = [
        [
            label,
            number(block["steps"], 0),
            *(number(block[key]["position"]) for key in errors),
            number(block["tracking_error"]["rms"]),
            percent(block["within_requested"]["position"]),
            coverage_cell(block, "position", p),
            percent(block["level_met"]),
            number(block["cost_per_step"], 2),
        ]
        for label, block, p in rows
    ]
    return Table(header, cells, caption.strip())


def _service_blocks(summary: Summary) -> list[tuple[str, Summary]]:
    blocks = [("All served steps", summary["service"]), ("Steps with an offer", summary["observed"])]
    if len(summary["targets"]) > 1:
        blocks += [(f"{name}, served", own["service"]) for name, own in summary["targets"].items()]
    return [(label, block) for label, block in blocks if block["steps"]]


def phase_table(summary: Summary) -> Table:
    """Each phase, then the served steps."""
    blocks = phases_shown(summary) + _service_blocks(summary)
    return block_table(
        "Phase",
        [(label, block, summary["p"]) for label, block in blocks],
        "Position error, and the share of steps on which it lay within the requested box k and the certified "
        "box k*. The level is met when k* ≤ k on every axis. Off path: the RMS of the car's true distance "
        "from its path.",
    )


def coverage_table(summary: Summary) -> Table:
    """What was certified, and how often it held."""
    rows = [
        [
            label,
            *(coverage_cell(block, key, summary["p"]) for key in ("position", "heading", "speed", "all")),
            *(number(block["certified_median"][axis]) for axis in "xy"),
            number(block["nees"], 2),
        ]
        for label, block in _service_blocks(summary) or [("All steps", summary["overall"])]
    ]
    header = ["Within k*", "Position", "Heading", "Speed", "All four", "k* x (m)", "k* y (m)", "Mean NEES"]
    return Table(header, rows, "Shares below p are in bold. k* is the median.")


def camera_table(cameras: Mapping[str, Summary]) -> Table:
    """Each sensor's availability, residuals and latency."""
    biases = [camera["bias"] for camera in cameras.values()]
    axes = ["x", "y"] * any("range" not in bias for bias in biases) + ["range"] * any(
        "range" in bias for bias in biases
    )
    rows = [
        [
            Flagged(f"{name} (bumped)") if camera["bumped"] else name,
            number(camera["offers"], 0),
            percent(camera["availability"]),
            *(number(camera["bias"].get(axis)) for axis in axes),
            *(number(camera[key]) for key in ("rmse", "declared_rmse")),
            *(number(camera["latency_ms"][key], 0) for key in ("p50", "p99")),
        ]
        for name, camera in cameras.items()
    ]
    header = [
        "Sensor",
        "Offers",
        "Available",
        *(f"Bias {axis} (m)" for axis in axes),
        "RMSE (m)",
        "Declared (m)",
    ]
    return Table(
        [*header, "Latency p50 (ms)", "p99 (ms)"],
        rows,
        "Available: the share of steps at which the sensor had just seen the target. Declared: the RMSE that "
        "its offers' variances imply. Latency runs from capture until the SMC had the offer.",
    )


def ledger_table(summary: Summary) -> Table:
    """What each provider is owed, and what each vehicle was charged."""
    total, cameras = sum(summary["ledger"].values()), summary["cameras"]
    rows = [
        [
            name,
            *(number(cameras[name][key], 0) for key in ("bought", "rejected")),
            number(owed, 2),
            percent(owed / total if total else None),
        ]
        for name, owed in summary["ledger"].items()
    ]
    counts = (sum(camera[key] for camera in cameras.values()) for key in ("bought", "rejected"))
    rows.append(["Total", *(number(count, 0) for count in counts), number(total, 2), ""])
    charges = "; ".join(f"{name} {number(charge, 2)}" for name, charge in summary["charged"].items())
    return Table(
        ["Provider", "Bought", "Rejected", "Owed", "Share"], rows, f"The ledger. Charged: {charges}."
    )


def timing_table(timing: Summary, dt: float) -> Table:
    """Round trips and selections against the length of a step."""
    rows = [
        [
            label,
            *(number(timing[key][at], 2) for at in ("p50", "p99", "max")),
            percent(None if timing[key]["p99"] is None else timing[key]["p99"] / (1000 * dt)),
        ]
        for label, key in (("A→B round trip", "round_trip_ms"), ("Selection", "selection_ms"))
    ]
    return Table(
        ["", "p50 (ms)", "p99 (ms)", "max (ms)", f"p99 of {1000 * dt:g} ms"],
        rows,
        f"Missed deadlines: {timing['deadline_misses']}. At each, the target used its onboard update.",
    )


def _firing(fired: Fired) -> str:
    effects = [f"phase {event.phase}" for event in fired.events if event.phase]
    for event in fired.events:
        for change in event.changes():
            value = getattr(event, change)
            effects.append(f"{change} {value}" if isinstance(value, (str, float)) else change)
    return f"{fired.when}: {', '.join(dict.fromkeys(effects))}"


def event_table(subject: Subject) -> Table | None:
    """Firings, scripted faults, gaps and notices in order of time; None if there were none."""
    events: list[tuple[float, float | None, str, str, str]] = [
        *((one.at, None, "fired", one.car, _firing(one)) for one in subject.run.messages(Fired)),
        *((s.start, s.end, "fault", s.device, f"{s.part}: {s.text}") for s in faults(subject.run)),
        *((gap.start, gap.end, Flagged("gap"), gap.device, gap.text) for gap in subject.gaps),
        *((hold.start, hold.end, Flagged("hold"), "", hold.text) for hold in subject.holds),
        *(
            (time, None, Flagged(n.kind) if n.kind in ("safety", "alarm") else n.kind, n.agent, n.text)
            for time, n in subject.notices
            if n.kind not in ("lost", "back")
        ),
    ]
    events.sort(key=lambda event: not isinstance(event[2], Flagged))  # these are the last to be left out
    rows = [
        [f"{start:.2f}" + ("" if end is None else f"\u00a0to\u00a0{end:.2f}"), kind, device or NOTHING, text]
        for start, end, kind, device, text in sorted(events[:MOST_EVENTS], key=lambda event: event[0])
    ]
    more = f"{len(events) - len(rows)} more are in the recording." if len(events) > len(rows) else ""
    return Table(["Time (s)", "Kind", "Device", "What"], rows, more, labels=4) if rows else None


def provenance(subject: Subject) -> dict[str, str]:
    """What produced the run."""
    run, plan, manifest = subject.run, subject.plan, subject.run.manifest
    releases = run.started.releases if run.started else manifest.releases
    facts = {
        "Scenario": str((manifest.scenario or {}).get("description") or manifest.experiment),
        "Replay of" if manifest.host == "replay" else "Source": manifest.source or "",
        "Command": shlex.join(manifest.command),
        "Began": manifest.created,
        "Ended": ": ".join(filter(None, (run.ended.status, run.ended.reason))),
        "Backend and host": f"{manifest.backend}, {manifest.host}",
        "Method": f"{plan.selector} selector, {plan.estimator} estimator, {plan.model} model, "
        f"{plan.controller} controller, {plan.certificate} certificate, p = {plan.p:g}",
        "Steps": f"{plan.dt:g} s each, for {plan.duration:g} s"
        + (f"; the first {plan.settle:g} s are left out" if plan.settle else ""),
        "Seed": str(plan.seed),
        "Levels (x, y, ψ, v)": "; ".join(f"{level}: {tuple(box)}" for level, box in plan.levels.items()),
        "Devices": ", ".join(f"{name} ({device.role})" for name, device in plan.devices.items()),
        "Releases": ", ".join(f"{agent} {release}" for agent, release in releases.items()),
        "Software": ", ".join(f"{package} {version}" for package, version in manifest.versions.items()),
    }
    return {term: fact for term, fact in facts.items() if fact}
