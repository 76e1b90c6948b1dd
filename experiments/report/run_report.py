"""One run's report: which plots and tables it holds, and in what order."""

import json
import math
import operator
from collections.abc import Iterator
from pathlib import Path

from experiments.analysis.summary import Summary
from experiments.report import error_plots, fleet, health_plots, plugin_plots, sensor_plots, tables
from experiments.report.exports import EXPORTS, export_run
from experiments.report.map_plot import lab_map
from experiments.report.page import Block, Page, Plot, Section, number, percent
from experiments.report.style import MOST_POINTS
from experiments.report.subject import Subject
from experiments.report.verdict import shortfall, verdict
from experiments.storage.recorded_run import CUT_SHORT
from experiments.storage.run_folder import REPORT, SUMMARY, write_json
from testbed.cli import say
from testbed.recording.record_kinds import Fired

RECOVERED = "recovered"


def write_run_report(subject: Subject, out: Path | None, export: bool) -> Path:
    """See `experiments.report.write_report`. Returns the folder that was written to."""
    out = out or subject.run.folder
    if _holds_better(out / SUMMARY, subject):
        say(
            f"warning: {out / SUMMARY} covers more than is left of the recording, which is damaged or cut "
            f"short. It is kept with its report, and what is left is reported in {out / RECOVERED}."
        )
        out /= RECOVERED
    out.mkdir(parents=True, exist_ok=True)
    write_json(out / SUMMARY, subject.summary)
    page = _page(subject)
    page.write(out / REPORT)
    if export:
        page.write_figures(out / EXPORTS)
        export_run(subject, out / EXPORTS)
    return out


def _holds_better(file: Path, subject: Subject) -> bool:
    """Whether a summary was made when the recording still had records that it now lacks."""
    if subject.run.damage.lost == 0 and subject.summary["reason"] != CUT_SHORT:
        return False
    try:
        old, new = json.loads(file.read_bytes()), subject.summary
        same_run = all(old[key] == new[key] for key in ("experiment", "seed", "host"))
        return same_run and any(map(operator.gt, _completeness(old), _completeness(new)))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False


def _completeness(summary: Summary) -> tuple[float, ...]:
    """Figures that can only fall as a recording loses records."""
    overall, lost = summary["overall"], (summary.get("damage") or {}).get("lost_records", 0)
    ended = not str(summary["reason"]).startswith("the recording is ")
    judged = overall["steps"] - overall["steps_without_truth"]
    return ended, overall["steps"], judged, -math.inf if lost is None else -lost


def _page(subject: Subject) -> Page:
    summary = subject.summary
    sentence, tone = verdict(summary)
    stepped = {"Errors": _errors, "Map": _maps, "Purchases": _purchases, "Coverage": _coverage}
    stepped |= {"Phases": _phases, "Sensors": _sensors, "Timing": _timing}
    stepped |= {"Recorded by plug-ins": plugin_plots.recorded}
    parts = {**(stepped if subject.targets else {}), "Faults and safety": _incidents}
    many = len(subject.plan.cars) >= fleet.MANY
    sections = [Section(title, list(blocks(subject)), many) for title, blocks in parts.items()]
    sections.append(Section("Provenance", [tables.provenance(subject)], many))
    if subject.targets and (many or len(subject.plan.targets) > 1):
        sections.insert(0, Section("All cars", list(fleet.overview(subject))))
    tags = [
        f"{key} {summary[key]}" for key in ("backend", "host", "selector", "estimator", "certificate", "seed")
    ]
    if source := subject.run.manifest.source:
        tags.append(f"from {source}")
    warnings = summary["warnings"]
    return Page(
        summary["experiment"], sentence, sections, tone, [summary["status"], *tags], warnings, _tiles(summary)
    )


def _tiles(summary: Summary) -> list[tuple[str, str, str]]:
    service = summary["service"]
    if (rmse := service["rmse"]["position"]) is None:
        return []
    onboard, owed = service["onboard_rmse"]["position"], sum(summary["ledger"].values())
    tuned = service["tuned_onboard_rmse"]["position"]
    alone = f"onboard only: {number(onboard)} m" + (
        f"; with the fitted Q: {number(tuned)} m" if tuned else ""
    )
    return [
        ("Position RMSE", f"{number(rmse)} m", alone),
        (
            "Position within k*",
            tables.coverage_cell(service, "position", summary["p"]),
            f"all four axes: {percent(service['within_certified']['all'])}",
        ),
        ("Level met", percent(service["level_met"]), f"of {number(service['steps'], 0)} served steps"),
        ("Cost per step", number(service["cost_per_step"], 2), f"{number(owed, 2)} in all"),
    ]


def _errors(subject: Subject) -> Iterator[Block]:
    for target, steps in subject.targets.items():
        caption = (
            "The estimate's error, with the requested and certified bounds, and the cost of the sensors "
            "bought. The onboard-only filter gets the same onboard readings, and no help."
        )
        if len(steps) > MOST_POINTS:
            caption += " The run is long, so errors are drawn as their peaks."
        yield subject.plot("errors", target, error_plots.errors(subject, steps), caption)


def _maps(subject: Subject) -> Iterator[Block]:
    text = "The tracks from above. The thin dashed line, where it is in view, is the arena's edge."
    if subject.run.manifest.host == "replay":
        text += " The car's path is the recorded one: the replayed estimate did not steer it."
    if any(trigger.when.on_position for trigger in subject.plan.triggers):
        text += " Shaded are the regions that events wait for."
    if subject.plan.cameras:
        text += (
            " Cones are a D435's field of view. "
            "A camera on a car is drawn where the car ended, with its track dotted."
        )
    for target in subject.targets:
        yield subject.plot("map", target, lab_map(subject, target), text + _tracking(subject, target))


def _tracking(subject: Subject, target: str) -> str:
    error = subject.summary["targets"][target]["overall"]["tracking_error"]
    if error["rms"] is None:
        return ""
    return f" The car was {number(error['rms'])} m RMS from its path, and {number(error['max'])} m at most."


def _purchases(subject: Subject) -> Iterator[Block]:
    if not subject.summary["service"]["steps"] or not subject.colours:
        return
    for target, steps in subject.targets.items():
        if steps.in_service.any():
            figure = sensor_plots.purchases(subject, target)
            yield subject.plot("purchases", target, figure, "Which sensor was bought when.")
    yield tables.ledger_table(subject.summary)


def _coverage(subject: Subject) -> Iterator[Block]:
    summary = subject.summary
    if summary["overall"]["rmse"]["position"] is None:
        return
    if failure := shortfall(summary):
        yield f"The certified bound did not hold: {failure}."
    steps = "served steps" if summary["service"]["steps"] else "steps"
    yield Plot(
        "coverage",
        error_plots.coverage(subject),
        f"Left: the share of {steps} whose true error lay in the certified box, against p. Right: the share "
        "inside the covariance's ellipsoid at every probability; an honest filter follows the diagonal.",
    )
    yield tables.coverage_table(summary)
    if summary["overall"]["nees"] is None:
        yield "The truth has no heading or no speed, so the ellipsoid above is that of the position alone."
        return
    yield Plot(
        "nees",
        error_plots.nees(subject),
        "Normalized estimation error squared, eᵀP⁻¹e. It averages 4 when the covariance is right, and more "
        "when the filter is overconfident. A share p of single steps should lie under the limit.",
    )


def _phases(subject: Subject) -> Iterator[Block]:
    yield tables.phase_table(subject.summary)
    yield Plot(
        "distributions",
        error_plots.distributions(subject),
        "Errors by phase. A box spans the quartiles, with the median in white; whiskers run from 5 to 95 %.",
    )


def _sensors(subject: Subject) -> Iterator[Block]:
    if subject.summary["cameras"]:
        yield tables.camera_table(subject.summary["cameras"])
    if subject.residuals:
        caption = "Each offer, bought or not, less the true value. Rare outliers run off the scale."
        yield Plot("residuals", sensor_plots.residuals(subject), caption)


def _timing(subject: Subject) -> Iterator[Block]:
    if (timing := subject.summary["timing"]) is not None:
        caption = "From sending Message A to receiving Message B, and the SMC's own part of that."
        yield Plot("timing", health_plots.budget(subject), caption)
        yield tables.timing_table(timing, subject.plan.dt)
    elif (host := subject.run.manifest.host) != "real time":
        missed = subject.summary["overall"]["deadline_misses"]
        yield f"Nothing is timed in a {host} run. Steps that got no Message B in time: {missed}."
    if figure := health_plots.clocks(subject):
        yield Plot(
            "clocks",
            figure,
            "How far each agent's clock may have been from the hub's, at worst in each second.",
        )


def _incidents(subject: Subject) -> Iterator[Block]:
    if subject.targets and (figure := health_plots.timeline(subject)):
        yield Plot("timeline", figure, "Service sessions, scripted faults, gaps, holds and stops.")
    yield (
        tables.event_table(subject) or "No fault was scripted, and no gap, alarm or safety stop was recorded."
    )
    fired = {(one.car, one.when) for one in subject.run.messages(Fired)}
    if idle := [f"{one.car} {one.when}" for one in subject.plan.triggers if (one.car, one.when) not in fired]:
        yield f"Conditions that never became true: {'; '.join(dict.fromkeys(idle))}."
    if subject.holds:
        waited = sum(hold.end - hold.start for hold in subject.holds)
        yield f"Holds: {len(subject.holds)}, of {waited:.2f} s in all. Their steps count in no figure."
    if untracked := subject.summary["overall"]["steps_without_truth"]:
        yield f"Steps without ground truth, which count in no error figure: {untracked}."
    lost = ", ".join(f"{count} from {agent}" for agent, count in subject.summary["lost_records"].items())
    yield f"Records counted as lost: {lost or 'none'}."
