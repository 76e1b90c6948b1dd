"""What made a run, as a tree of settings, and the settings in which runs differ."""

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import msgspec

from experiments.report.page import NOTHING
from smc.estimator import REVISIONS
from testbed.recording.record_kinds import Manifest
from testbed.schema.events import CameraFault, LinkFault, PositionFault, SensorFault

Settings = dict[str, Any]

_INCIDENTAL = ("format", "created", "command", "source", "seed", "name", "releases", "triggers")
_LONGEST = 70  # letters in a cell
_HEALTHY = json.loads(msgspec.json.encode([PositionFault(), SensorFault(), CameraFault(), LinkFault()]))


def settings_of(manifest: Manifest) -> Settings:
    """All of a manifest but its seed and what follows from that, so that a variant's runs have the same.

    It starts from everything and takes away, so that no setting that is added later can go unshown.
    """
    whole = json.loads(msgspec.json.encode(manifest))
    plan, scenario, inventory = (whole.pop(key) or {} for key in ("plan", "scenario", "inventory"))
    settings = {key: value for key, value in (whole | plan).items() if key not in _INCIDENTAL}
    if (revision := settings.pop("estimator_revision")) != REVISIONS.get(manifest.plan.estimator, 1):
        settings["estimator"] += f" (revision {revision})"
    for car in settings["cars"].values():
        del car["initial"]
        if len(path := car["path"]) > 2:
            length = math.fsum(math.dist(*ends) for ends in pairwise(path + path[: car["closed"]]))
            start = ", ".join(f"{value:.2f}".replace("-0.00", "0.00") for value in path[0])
            car["path"] = f"{length:.2f} m from ({start}), {len(path)} points {_digest(path)}"
        if speeds := car["speeds"]:
            car["speeds"] = f"{min(speeds):.2f} to {max(speeds):.2f} m/s {_digest(speeds)}"
    settings["timeline"] = _timeline(settings.pop("events"))
    for trigger in manifest.plan.triggers:
        own = settings["timeline"].setdefault(f"when {trigger.car} {trigger.when}", {})
        own |= _timeline(json.loads(msgspec.json.encode(trigger.events)), timed=False)
    settings["noise figures"] = settings.pop("figures")
    settings["inventory"] = {key: value for key, value in inventory.items() if key not in settings}
    if manifest.backend == "dataset":
        settings["logs"] = {
            key: scenario.get(key) for key in ("truth", "odometry", "start", "position", "sensors")
        }
    if isinstance(scenario.get("path"), str | dict):
        settings["path"] = scenario["path"]
    return settings


def _timeline(events: list[Settings], timed: bool = True) -> Settings:
    """Events by time and device, so that one more does not make all the later ones differ."""
    timeline: Settings = {}
    for event in events:
        at, device = event.pop("at"), event.pop("device", None)
        key = (f"at {at:g} s" if timed else "then") + (f" {device}" if device else "")
        changes = {name: value for name, value in event.items() if value is not None}
        while changes.keys() & timeline.get(key, {}).keys():
            key += " again"
        timeline.setdefault(key, {}).update(changes)
    return timeline


def differing(values: Sequence[Any], name: str = "") -> Iterator[list[str]]:
    """A row for each setting that is not the same in all of these trees: its dotted name, and each value."""
    if all(value == values[0] for value in values):
        return
    blocks = [value for value in values if isinstance(value, dict)]
    if len(blocks) < len(values):  # a block that some lack is one row, and not one for each of its keys
        yield [name, *map(_shown, values)]
    for key in dict.fromkeys(key for block in blocks for key in block):
        for path, *cells in differing([block.get(key) for block in blocks], f"{name}.{key}".lstrip(".")):
            own = iter(cells)
            yield [path, *(next(own) if isinstance(value, dict) else NOTHING for value in values)]


def _shown(value: Any) -> str:
    if value is None or isinstance(value, str):
        return NOTHING if value is None else value
    text = json.dumps(_given(value), ensure_ascii=False).replace('"', "")
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}… {_digest(value)}"


def _given(value: Any) -> Any:
    """A block less what says nothing: a fault's defaults, and elsewhere whatever is null or false."""
    if not isinstance(value, dict):
        return value
    if healthy := next((fault for fault in _HEALTHY if fault.keys() == value.keys()), None):
        return {key: part for key, part in value.items() if part != healthy[key]}
    return {key: _given(part) for key, part in value.items() if part is not None and part is not False}


def _digest(value: Any) -> str:
    """Tells apart two values whose descriptions are the same."""
    return "#" + hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:6]
