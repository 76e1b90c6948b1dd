"""Pins the plug-ins that a run uses, and refuses those that cannot be loaded before anything moves."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import msgspec

from devices.control.controllers import CONTROLLER
from devices.drivers.opening import sensor_plugin
from devices.methods.estimating import ESTIMATOR, MODEL
from devices.methods.selecting import SELECTOR, arguments_of
from experiments.planning.scenario import Scenario, ScenarioFile
from testbed.bus.routes import MOCAP
from testbed.errors import InputError, say
from testbed.lab.opening import Lab, Problem
from testbed.plugins import PluginError
from testbed.plugins.kinds import DRIVE, IMU, POSE_SOURCE, Kind
from testbed.plugins.pinning import pin, slots, split
from testbed.plugins.plugin import Plugin
from testbed.schema.inventory import Device
from testbed.schema.plugins import Named, PluginUse

KINDS = {kind.name: kind for kind in (SELECTOR, ESTIMATOR, MODEL, CONTROLLER)}


def pin_plugins(lab: Lab, source: ScenarioFile) -> dict[str, PluginUse]:
    """The plan's `plugins`: all that is not built in, or has options."""
    uses: dict[str, PluginUse] = {}

    def problems(scenario: Scenario) -> Iterator[Problem]:
        for key in KINDS:
            try:
                uses[key] = pin_method(key, scenario.named(key), source.folder_of(f"{key}.name"), lab.folder)
            except PluginError as error:
                yield (key,), str(error)

    if any(problems(source.scenario)):
        source.document.convert(Scenario, check=problems)
    if source.scenario.simulation is None:
        uses |= _pin_drivers(lab)
    return {key: use for key, use in uses.items() if use.sha256 or (use.options and key in KINDS)}


def pin_method(key: str, named: Named, folder: Path, lab: Path) -> PluginUse:
    """Find a selector, estimator, model or controller, load it, and see that it takes its options."""
    use = pin(KINDS[key], named.name, named.options, folder, lab)
    _try_out(key, msgspec.json.encode(use))
    return use


@lru_cache(maxsize=256)
def _try_out(key: str, encoded: bytes) -> None:
    """Once, however many seeds a sweep has."""
    plugin = Plugin(KINDS[key], msgspec.json.decode(encoded, type=PluginUse))
    _warn_of_chance(plugin.use.name, plugin.source and plugin.source.unseeded)
    if key == ESTIMATOR.name and plugin.is_built_in:
        if plugin.use.options:
            raise PluginError(f"{plugin} has no options; `noise` and `noise_file` tune it")
    elif key == CONTROLLER.name and plugin.is_built_in:
        plugin.build(Device(role="vehicle", rigid_body=""))
    else:
        plugin.bound(arguments_of(plugin) if key == SELECTOR.name else len(plugin.kind.takes))


@lru_cache(maxsize=256)
def _warn_of_chance(name: str, place: str | None) -> None:
    if place:
        say(
            f"warning: {name} makes a random generator with no seed at {place}, so its runs may not repeat. "
            "Use `context.random`, or seed it with `context.seed`."
        )


def _pin_drivers(lab: Lab) -> dict[str, PluginUse]:
    """By agent and kind. A package that only its device has is not the hub's to pin."""
    real, optitrack, uses = lab.backend == "hardware", lab.inventory.optitrack, {}
    named = [(MOCAP, POSE_SOURCE, optitrack.driver, optitrack.options)] if real else []
    for name, device in lab.inventory.devices.items():
        for slot in slots(device):
            if real or slot.kind not in (DRIVE, IMU) or getattr(device, slot.keys[0]).port:
                named.append((name, slot.kind, slot.name, slot.options))
    for agent, kind, name, options in named:
        if use := _pin_driver(lab, agent, kind, name):
            typed = (split(name) or [""])[0]  # by which its agent knows it
            uses[f"{agent}/{kind.name}"] = msgspec.structs.replace(use, options=options, file=typed)
    for name, device in lab.inventory.devices.items():
        if device.sensor and (lab.backend == "virtual" or device.sensor.kind == "range"):
            try:
                plugin = sensor_plugin(device, name, 0, real)
            except PluginError as error:
                raise InputError(f"{lab.file}: devices.{name}.sensor: {error}.") from None
            _warn_of_chance(plugin.use.name, plugin.source and plugin.source.unseeded)
    return uses


def _pin_driver(lab: Lab, agent: str, kind: Kind, name: str) -> PluginUse | None:
    try:
        return pin(kind, name, {}, lab.folder, lab.folder)
    except PluginError as error:
        if split(name):
            raise InputError(f"{lab.file}: {agent}'s {kind.name}: {error}.") from None
        return None
