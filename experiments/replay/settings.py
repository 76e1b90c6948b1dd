"""`--set` for a replay: those of a scenario's keys that have no part in how the cars drove."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from experiments.planning.scenario import Scenario, apply_settings, scenario_problems
from experiments.replay.plugins import REPLAYED
from smc.noise import PROCESS_STEP, NoiseFigures
from testbed.errors import InputError
from testbed.files import parse_document
from testbed.files.convert import fold
from testbed.lab.opening import Problem
from testbed.schema.events import Request
from testbed.schema.plan import Plan
from testbed.schema.plugins import Named

TUNING = ("certificate", "p", "level", "levels", "noise", "settle")
KEYS = (*REPLAYED, *TUNING, "noise_file")


class Settings(NamedTuple):
    """The scenario as it is with them, and the keys that they name."""

    scenario: Scenario
    keys: list[list[str]]

    def names(self, *key: str) -> bool:
        """Whether one sets this key, or the block that holds it."""
        return any(own == list(key[: len(own)]) for own in self.keys)

    def touches(self, key: str) -> bool:
        """Whether one sets this key, or anything within it."""
        return any(own[0] == key for own in self.keys)

    def plugin(self, key: str) -> str | Named | None:
        """The selector, estimator or model, if it was named: one that only the recording names is not."""
        named: str | Named = getattr(self.scenario, key)
        return named if self.names(key, "name") else None

    def tuning(self) -> dict[str, Any]:
        """The fields of the plan that they change, other than the level."""
        fields = {key: getattr(self.scenario, key) for key in TUNING if key != "level" and self.touches(key)}
        if "levels" in fields:
            fields["levels"] = {level: list(box) for level, box in self.scenario.levels.items()}
        return fields

    def figures(self, figures: NoiseFigures, dt: float) -> NoiseFigures:
        """What is set under `noise` outranks the fitted figures, which `robust` would otherwise prefer."""
        noise = self.scenario.noise
        if any(own[:2] == ["noise", "process"] for own in self.keys) or self.names("noise"):
            figures = replace(
                figures, process=[q * PROCESS_STEP / dt for q in noise.process], euler_share=0.0
            )
        kept = {key: v for key, v in figures.onboard.items() if not self.names("noise", f"{key}_variance")}
        return replace(figures, onboard=kept)


def read_settings(plan: Plan, typed: Sequence[str], flags: Mapping[str, str | None]) -> Settings:
    """Apply KEY=VALUE to the plan's own values. `flags` name plug-ins, whose options may be set too."""
    keys = [[fold(part) for part in setting.partition("=")[0].split(".")] for setting in typed]
    for setting, key in zip(typed, keys, strict=True):
        if "=" in setting and (key[0] not in KEYS or key[:2] == ["noise", "position"]):
            raise InputError(
                f"--set {setting}: a replay keeps the recorded drive and readings, so it can change only "
                f"{', '.join(KEYS)}, less `noise.position`; and prices with --price. For any other key, run "
                "it again or sweep it."
            )
    recorded = {key: getattr(plan, key) for key in TUNING}
    recorded |= {key: Named(plan.use(key).name, plan.use(key).options) for key in REPLAYED}
    document = parse_document(json.dumps(msgspec.to_builtins(recorded)), "the recorded scenario")
    optioned = {key[0] for key in keys if key[1:2] == ["options"]}
    named = [f"{key}={name}" for key, name in flags.items() if name and key in optioned]
    apply_settings(document, [*typed, *named], Scenario())
    keys += [[setting.partition("=")[0]] for setting in named]

    def problems(scenario: Scenario) -> Iterator[Problem]:
        yield from scenario_problems(scenario)
        yield from _levels_lost(plan, scenario) if ["level"] not in keys else ()
        if scenario.noise.position != plan.noise.position:
            yield ("noise",), f"the recorded fixes have `position: {plan.noise.position:g}`; keep that key"

    return Settings(document.convert(Scenario, check=problems) if typed else Scenario(), keys)


def _levels_lost(plan: Plan, scenario: Scenario) -> Iterator[Problem]:
    for event in (*plan.events, *(event for trigger in plan.triggers for event in trigger.events)):
        level = event.service.level if isinstance(event.service, Request) else None
        if isinstance(level, int) and level not in scenario.levels:
            yield ("levels",), f"the run asks for level {level}; keep it, or give --level"
