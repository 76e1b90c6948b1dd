"""A run in a sentence or two."""

from experiments.analysis.summary import Summary
from experiments.report.page import Tone, percent

_PLACES = {
    "virtual": "on the virtual backend",
    "bench": "on the bench backend (real hosts, virtual peripherals)",
    "hardware": "on the hardware backend",
    "dataset": "on the dataset backend (recorded data)",
}


def verdict(summary: Summary) -> tuple[str, Tone]:
    """What made the run, how it ended and whether the bound held; and how that should be shown."""
    place = _PLACES[summary["backend"]]
    if summary["host"] == "replay":
        place = f"in this replay of a run {place}, where the car's path is the recorded one"
    if summary["status"] == "aborted":
        when = f"after {summary['elapsed']:.1f} s" if summary["overall"]["steps"] else "with no step to judge"
        reason = (summary["reason"] or "no reason was recorded").rstrip(".")
        failure = shortfall(summary)
        also = f"; until then the certified bound did not hold: {failure}" if failure else ""
        return f"{_capital(place)}, the run was aborted {when}{also}. Reason: {reason}.", "bad"
    finding, tone = _finding(summary)
    return f"{_capital(place)}, {finding}.{_caveats(summary)}", tone


def shortfall(summary: Summary) -> str | None:
    """Where the error was inside the certified box less often than promised, if anywhere."""
    p, targets = summary["p"], summary["targets"]
    blocks = {"served steps": summary["service"], "steps with an offer": summary["observed"]}
    if not summary["service"]["steps"]:
        blocks = {"steps": summary["overall"]}
    blocks |= {f"{name}'s served steps": own["service"] for name, own in targets.items()}
    for key, error in (("position", "position error"), ("all", "error on all four axes")):
        for steps, block in blocks.items():
            share = block["within_certified"][key]
            if share is not None and share < p:
                return f"the {error} was inside it on only {percent(share)} of {steps}, against {_promise(p)}"
    return None


def _promise(p: float) -> str:
    """The probability that the service sells."""
    return f"the {100 * p:g}\u00a0% promised"


def _finding(summary: Summary) -> tuple[str, Tone]:
    service = summary["service"]
    if summary["overall"]["rmse"]["position"] is None:
        return "the run completed, but no step has ground truth to judge it by", "bad"
    if not service["steps"]:
        rmse = summary["overall"]["rmse"]["position"]
        alone = f"the run completed without the service, at a position RMSE of {rmse:.3f} m"
        if failure := shortfall(summary):
            return f"{alone}, and the certified bound did not hold: {failure}", "bad"
        return alone, "neutral"
    rmse, onboard = service["rmse"]["position"], service["onboard_rmse"]["position"]
    if rmse is None:
        return "the run completed, but no served step has ground truth to judge it by", "bad"
    before, after = f"{onboard:.3f}", f"{rmse:.3f}"
    change = f"{'cut' if rmse < onboard else 'raised'} position RMSE from {before} to {after}\u00a0m"
    effect = f"the service {f'left position RMSE at {after} m' if before == after else change}"
    if failure := shortfall(summary | {"targets": {}}):
        return f"the certified bound did not hold: {failure}; {effect}", "bad"
    coverage = service["within_certified"]
    share = coverage["position" if coverage["all"] is None else "all"]
    held = f"{effect}, and the certified bound held on {percent(share)} of served steps"
    if failure := shortfall(summary):
        return f"{held} in all, but did not hold for every target: {failure}", "bad"
    if service["level_met"] < summary["p"]:
        return f"{held}, but it met the requested level on only {percent(service['level_met'])}", "neutral"
    return f"{held}, against {_promise(summary['p'])}", "good" if rmse <= onboard else "neutral"


def _caveats(summary: Summary) -> str:
    """What a reader of the finding alone would get wrong."""
    text, service = "", summary["service"]
    tuned, rmse = (service[key]["position"] for key in ("tuned_onboard_rmse", "rmse"))
    if None not in (tuned, rmse) and round(tuned, 3) < round(rmse, 3):
        text += (
            f" But the paper's filter with the lab's fitted Q reached {tuned:.3f}\u00a0m and bought nothing."
        )
    if holds := summary["holds"]:
        waited = sum(hold["end"] - hold["start"] for hold in holds)
        count = "a hold" if len(holds) == 1 else f"{len(holds)} holds"
        text += f" The cars waited for {waited:.1f}\u00a0s in {count}, whose steps count in no figure."
    return text


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
