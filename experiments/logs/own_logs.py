"""Record the service on the logs that a user's file describes."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import msgspec
from msgspec.structs import replace

from experiments.logs.description import DEFAULTS, TARGET, Description, LoggedSensor, problems
from experiments.logs.serving import logged_plan, record_drives
from experiments.logs.stepping import Stepper
from experiments.planning.plugins import pin_method
from experiments.planning.scenario import apply_settings
from smc.noise import PROCESS_STEP
from testbed.cli import say
from testbed.errors import InputError
from testbed.files import Document, read_document
from testbed.plugins import PluginError
from testbed.schema.events import Event
from testbed.schema.inventory import Device, Sensor
from testbed.schema.plan import CarPlan, Noise, Plan
from testbed.schema.plugins import PluginUse


def record_logs(file: Path, settings: Sequence[str] = (), out: Path | None = None) -> Path:
    """Serve the described drive, changed by settings of the form KEY=VALUE, and give the run's folder."""
    document = read_document(file)
    changed = apply_settings(document, settings, DEFAULTS)
    logs, folder_of = document.convert(Description, check=problems), partial(_folder_of, file, changed)
    plugins = _plugins(logs, document, folder_of)
    stepper = Stepper(logs, folder_of)
    plan = _plan(file.stem, logs, plugins, stepper.has_headings)
    drive = stepper.drive(plan)
    say(f"Serving {len(drive.inputs):,} steps of {logs.step:g} s")
    emulated = logs.position is not None and logs.position.source is None
    source = f"the logs that {file.name} names" + (
        ", with a GPS emulated from their truth" if emulated else ""
    )
    described = msgspec.json.decode(msgspec.json.encode(logs))
    return record_drives([drive], plan, out, stepper.warnings, source=source, scenario=described)


def _folder_of(file: Path, changed: Sequence[str], key: str) -> Path:
    """Where the paths under a key start: at the file, unless they were typed on the command line."""
    paths = [f"{key}{inner}." for inner in ("", ".file", ".bag", ".file.file", ".file.bag")]
    return Path() if any(path.startswith(f"{one}.") for one in changed for path in paths) else file.parent


def _plugins(logs: Description, document: Document, folder_of: Callable[[str], Path]) -> dict[str, PluginUse]:
    """The selector, estimator and model, each loaded once to see that it can be."""
    uses = {}
    for key in ("selector", "estimator", "model"):
        try:
            uses[key] = pin_method(key, logs.scenario.named(key), folder_of(f"{key}.name"), Path.cwd())
        except PluginError as error:
            raise InputError(f"{document.path}: {key}: {error}.") from None
    return uses


def _noise(logs: Description) -> Noise:
    """With no `process`, a scenario's, for a step of this length."""
    if logs.noise.process is not DEFAULTS.noise.process:
        return logs.noise
    x, y, heading, speed = (q * logs.step / PROCESS_STEP for q in logs.noise.process)
    return replace(logs.noise, process=(x, y, heading, speed))


def _plan(name: str, logs: Description, plugins: dict[str, PluginUse], has_headings: bool) -> Plan:
    errors = {key: sensor.errors for key, sensor in logs.sensors.items() if sensor.errors}
    emulated = logs.position.fault if logs.position and not logs.position.source else None
    return logged_plan(
        [TARGET],
        logs.step,
        _noise(logs),
        errors,
        name=name,
        seed=logs.seed,
        settle=logs.settle,
        devices={key: _device(sensor) for key, sensor in logs.sensors.items()},
        cars={TARGET: CarPlan([], closed=False, speed=0.0, target=True, true_heading=has_headings)},
        events=[Event(0.0, device=TARGET, position=emulated)] if emulated else [],
        certificate=logs.certificate,
        p=logs.p,
        levels={level: list(box) for level, box in logs.levels.items()},
        level=logs.level,
        plugins={key: use for key, use in plugins.items() if use.sha256 or use.options},
        **{key: use.name for key, use in plugins.items()},
    )


def _device(sensor: LoggedSensor) -> Device:
    x, y, z = [*(sensor.position or ()), 0.0, 0.0, 0.0][:3]
    attached = Sensor(sensor.kind, (x, y, z) if sensor.position else None)
    return Device("rsu", sensor=attached, cost=sensor.cost, variance=sensor.variance)
