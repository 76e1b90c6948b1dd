"""What a replay does differently from its recording."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from dataclasses import replace as copy_with
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from experiments.planning.fitted_noise import noise_figures
from experiments.planning.level_flag import read_level
from experiments.planning.scenario import Scenario, ScenarioFile
from experiments.replay.plugins import replay_plugins
from experiments.replay.settings import read_settings
from smc.checks import SmcError
from smc.levels import Certificate, alpha
from smc.messages import MessageC
from smc.noise import NoiseFigures
from testbed.errors import InputError
from testbed.files import parse_document
from testbed.lab.calibration_files import read_noise
from testbed.lab.opening import open_lab
from testbed.recording.record_kinds import Applied, Fired, Manifest, StepInput
from testbed.schema.events import Event, Level, Request
from testbed.schema.plan import Plan
from testbed.schema.plugins import Named, PluginUse

M = TypeVar("M", bound=Struct)


@dataclass(frozen=True)
class Changes:
    """The replay's settings. A level holds for every request, and a price for the whole run."""

    selector: str
    estimator: str
    figures: NoiseFigures | None
    level: Level | None = None
    prices: dict[str, float] = field(default_factory=dict)
    certificate: Certificate | None = None
    plugins: dict[str, PluginUse] = field(default_factory=dict)  # its selector, estimator and model
    tuning: dict[str, Any] = field(default_factory=dict)  # other fields of the plan

    def plan(self, plan: Plan) -> Plan:
        """The plan as it would have been."""
        plan = replace(plan, **self.tuning)
        return replace(
            plan,
            selector=self.selector,
            estimator=self.estimator,
            model=self.plugins.get("model", plan.use("model")).name,
            plugins={
                key: use for key, use in (plan.plugins | self.plugins).items() if use.sha256 or use.options
            },
            figures=self.figures,
            certificate=self.certificate or plan.certificate,
            level=plan.level if self.level is None else self.level,
            devices=self._priced(plan.devices),
            ideal_sensors=plan.ideal_sensors and self._priced(plan.ideal_sensors),
            events=[self._event(event) for event in plan.events],
            triggers=[replace(one, events=list(map(self._event, one.events))) for one in plan.triggers],
        )

    def record(self, message: M) -> M:
        """A recorded input as it would have been."""
        if isinstance(message, StepInput) and self.level is not None and message.level is not None:
            return replace(message, level=self.level)
        if isinstance(message, MessageC) and message.sensor in self.prices:
            return replace(message, cost=self.prices[message.sensor])
        if isinstance(message, Applied):
            return replace(message, event=self._event(message.event))
        if isinstance(message, Fired):
            return replace(message, events=list(map(self._event, message.events)))
        return message

    def _priced(self, sellers: dict[str, Any]) -> dict[str, Any]:
        return {name: replace(one, cost=self.prices.get(name, one.cost)) for name, one in sellers.items()}

    def _event(self, event: Event) -> Event:
        if self.level is not None and isinstance(event.service, Request):
            return replace(event, service=replace(event.service, level=self.level))
        if event.price is not None and event.device in self.prices:
            return replace(event, price=self.prices[event.device])
        return event


def read_changes(
    manifest: Manifest,
    *,
    selector: str | None = None,
    estimator: str | None = None,
    level: str | None = None,
    prices: Sequence[str] = (),
    noise: Path | None = None,
    inventory: Path | None = None,
    certificate: str | None = None,
    model: str | None = None,
    run: Path | None = None,
    settings: Sequence[str] = (),
) -> Changes:
    """Check the command line's values against the recording. What is left out stays as it was."""
    plan, flags = manifest.plan, {"selector": selector, "estimator": estimator, "model": model}
    typed = read_settings(plan, settings, flags)
    given = {key: typed.plugin(key) if typed.touches(key) else None for key in flags}
    given |= {key: name for key, name in flags.items() if name and not isinstance(given[key], Named)}
    options = {
        key: typed.scenario.named(key).options for key in flags if typed.touches(key) and not given[key]
    }
    plan = replace(
        plan, plugins=plan.plugins | {key: replace(plan.use(key), options=options[key]) for key in options}
    )
    plugins = replay_plugins(plan, given, inventory.parent if inventory else Path(), run)
    noise = noise or (Path(typed.scenario.noise_file) if typed.scenario.noise_file else None)
    selector, estimator = plugins["selector"].name, plugins["estimator"].name
    try:
        alpha(plan.p, 4, certificate or plan.certificate)
    except SmcError as error:
        raise InputError(f"{error}.") from None
    figures = plan.figures if manifest.backend == "dataset" else None  # there they say how long offers keep
    if estimator == "robust":
        figures = read_noise(noise) if noise else plan.figures or _usual_figures(manifest, inventory)
    elif noise is not None:
        raise InputError("only the robust estimator reads --noise. Add --estimator robust.")
    figures, tuning = figures and typed.figures(figures, plan.dt), typed.tuning()
    box = typed.scenario.level if typed.touches("level") else None
    box = box if level is None else read_level(level, tuning.get("levels", plan.levels))
    priced = dict(_price(text, plan) for text in prices)
    certified = cast(Certificate | None, certificate)
    return Changes(selector, estimator, figures, box, priced, certified, plugins, tuning)


def _price(text: str, plan: Plan) -> tuple[str, float]:
    name, _, typed = text.rpartition("=")
    sensors = plan.sellers
    if name not in sensors:
        raise InputError(f"--price {text}: write NAME=COST, where NAME is one of {', '.join(sensors)}.")
    try:
        if 0 <= (cost := float(typed)) < math.inf:
            return name, cost
    except ValueError:
        pass
    raise InputError(f"--price {text}: the cost must be a number, 0 or more.")


def _usual_figures(manifest: Manifest, inventory: Path | None) -> NoiseFigures:
    """Those that a new run of the recorded scenario would get here, on the recording's backend."""
    lab = open_lab(inventory, packaged=True)
    lab = copy_with(lab, inventory=replace(lab.inventory, backend=manifest.backend))
    document = parse_document(msgspec.json.encode(manifest.scenario or {}).decode(), "the recorded scenario")
    written = parse_document("{}", "nothing")  # a recording holds the defaults too, which earn no warning
    source = ScenarioFile(manifest.experiment, document.convert(Scenario), written, Path(), ())
    try:
        return noise_figures(lab, source)
    except InputError as error:
        raise InputError(f"{error}\nOr name the figures with --noise FILE.") from None
