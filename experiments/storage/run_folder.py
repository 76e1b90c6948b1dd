"""A run's folder: its name, its manifest and its recording."""

import itertools
import platform
import re
import sys
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from devices.readings import DriveReading, ImuReading, Sightings
from smc.estimator import REVISIONS
from smc.messages import EndService, MessageA, MessageB, MessageC
from testbed.bus.messages import Fix, Truth
from testbed.bus.routes import CENTER, MOCAP, RUNNER
from testbed.errors import InputError, LabError
from testbed.lab.release import release_name
from testbed.recording import record_kinds
from testbed.recording.mcap_file import Recorder
from testbed.recording.record_kinds import Manifest
from testbed.recording.snapshot import Snapshot
from testbed.schema.plan import Plan
from testbed.schema.plugins import PluginValues

RECORDING, MANIFEST, SUMMARY, REPORT = "run.mcap", "manifest.json", "summary.json", "report.html"

KINDS: tuple[type[Struct], ...] = (
    *(
        Manifest,
        record_kinds.Started,
        record_kinds.Ended,
        record_kinds.Lost,
        record_kinds.Notice,
        record_kinds.Hold,
        record_kinds.Parked,
        record_kinds.Joined,
        record_kinds.Applied,
        record_kinds.Fired,
    ),
    *(
        record_kinds.Health,
        record_kinds.Served,
        record_kinds.DriveCommand,
        record_kinds.StepInput,
        record_kinds.Estimate,
    ),
    *(Truth, Fix, DriveReading, ImuReading, Sightings, Snapshot, PluginValues),
    *(MessageA, MessageB, MessageC, EndService),
)


def kinds_recorded_by(agent: str, plan: Plan) -> set[str]:
    """What an agent may put in the recording: never ground truth or a run's end, unless that is its job."""
    kinds: list[type[Struct]] = [record_kinds.Joined, record_kinds.Applied, record_kinds.Health, PluginValues]
    if agent == CENTER:
        kinds += [MessageA, MessageB, MessageC, EndService, record_kinds.Served, record_kinds.Notice]
    if agent == MOCAP:
        kinds.append(Truth)
    if agent in plan.cars:
        kinds += [DriveReading, record_kinds.DriveCommand]
    if agent in plan.targets:
        kinds += [Fix, ImuReading, record_kinds.StepInput, record_kinds.Estimate]
    if agent in plan.cameras:
        kinds += [Sightings, Snapshot]
    if agent in plan.sellers:
        kinds.append(MessageC)
    return {kind.__name__ for kind in kinds}


def new_folder(out: Path | None, name: str) -> Path:
    """`out`, which must hold no recording yet, or a new `runs/<time>-<name>`."""
    if out is not None:
        if (out / RECORDING).exists():
            raise InputError(
                f"{out / RECORDING} exists, and a recording is never overwritten. Give another --out."
            )
        out.mkdir(parents=True, exist_ok=True)
        return out
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-" + re.sub(r"[^\w.-]", "_", name)
    Path("runs").mkdir(exist_ok=True)
    for number in itertools.count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def new_manifest(plan: Plan, **origin: Any) -> Manifest:
    """A manifest for a run that begins now. `origin` gives the fields that the plan does not."""
    versions = {"python": platform.python_version(), "release": release_name()}
    for package in ("smc-testbed", "numpy", "msgspec", "pyzmq", "mcap"):
        versions[package] = metadata.version(package)
    for use in filter(lambda use: use.sha256, plan.plugins.values()):
        versions[use.file or use.package] = f"sha256:{use.sha256[:12]}"
    created = datetime.now().astimezone().isoformat(timespec="seconds")
    module = getattr(sys.modules["__main__"].__spec__, "name", None)
    command = ["python", "-m", module.removesuffix(".__main__"), *sys.argv[1:]] if module else list(sys.argv)
    return Manifest(
        experiment=plan.name,
        seed=plan.seed,
        created=created,
        command=command,
        versions=versions,
        estimator_revision=REVISIONS.get(plan.estimator, 1),
        plan=plan,
        **origin,
    )


def start_recording(folder: Path, manifest: Manifest) -> Recorder:
    """Open the folder's recording, with the manifest as its first message and beside it."""
    plan = manifest.plan
    cars = [*plan.cars, *(name for name, device in plan.devices.items() if device.role != "rsu")]
    sellers = list(plan.ideal_sensors or plan.devices)
    recorder = Recorder(folder / RECORDING, KINDS, {"cars": cars, "speeds": cars, "payments": sellers})
    recorder.add(RUNNER, 0.0, manifest)
    recorder.flush()
    write_json(folder / MANIFEST, manifest)
    return recorder


def write_json(path: Path, value: object) -> None:
    """Write indented JSON."""
    write_whole(path, msgspec.json.format(msgspec.json.encode(value)) + b"\n")


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise LabError(f"cannot write {path}: {error.strerror}.") from None
