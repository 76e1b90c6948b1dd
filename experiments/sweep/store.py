"""A sweep's folder: what it was made by, and a run's folder for each run that is done."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from experiments.analysis.summary import Summary
from experiments.storage.run_folder import MANIFEST, SUMMARY, write_json, write_whole
from experiments.sweep.grid import Grid
from experiments.sweep.worker import Outcome
from smc.estimator import REVISIONS
from testbed.cli import say
from testbed.errors import InputError, LabError
from testbed.lab.lock import locked
from testbed.schema.plan import Plan
from testbed.schema.plugins import PluginUse

DEFINITION, RUNS, LOCK = "sweep.json", "runs", ".lock"


class Definition(Struct, frozen=True, kw_only=True):
    """`sweep.json`, by which a sweep knows its own folder again."""

    format: Literal[1] = 1
    experiment: str
    backend: str
    varied: dict[str, list[str]]
    settings: list[str]
    seeds: int
    digest: str  # of each combination's plan and files

    def __str__(self) -> str:
        flags = [f"--vary {key}={','.join(values)}" for key, values in self.varied.items()]
        flags += [f"--set {setting}" for setting in self.settings]
        return " ".join([self.experiment, *flags, f"--seeds {self.seeds} --backend {self.backend}"])


def read_definition(path: Path) -> Definition:
    """Read a `sweep.json`."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=Definition)
    except msgspec.DecodeError as error:
        raise InputError(
            f"{path} is damaged, or from a newer release: {error}. Give another --out."
        ) from None


@contextmanager
def claim(folder: Path, grid: Grid, backend: str) -> Iterator[Definition]:
    """Have the folder to ourselves. It must be empty, or this same sweep's with no more seeds than now."""
    ours = Definition(
        experiment=grid.name,
        backend=backend,
        varied=grid.varied,
        settings=grid.settings,
        seeds=grid.seeds,
        digest=grid.digest,
    )
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / DEFINITION).exists():
        theirs = read_definition(folder / DEFINITION)
        if theirs.digest != ours.digest and _only_written_differently(folder, theirs, grid):
            theirs = replace(theirs, digest=ours.digest)
        _check_plugins(folder, grid)
        _check_same(folder, theirs, ours)
        _warn_of_revisions(folder, grid)
    elif any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise InputError(f"{folder} holds files, and no sweep to resume. Give another --out.")
    with locked(folder / LOCK) as free:
        if not free:
            raise LabError(f"a sweep is running in {folder} now. Wait for it, or give another --out.")
        write_json(folder / DEFINITION, ours)
        yield ours


def _only_written_differently(folder: Path, theirs: Definition, grid: Grid) -> bool:
    """Whether an earlier release made this same sweep. Its plans lack keys, so its digest is another."""
    done = [task for task in grid.first_seed if (folder / RUNS / task.name / MANIFEST).exists()]
    try:
        manifests = [
            msgspec.json.decode((folder / RUNS / task.name / MANIFEST).read_bytes()) for task in done
        ]
        written = [manifest["plan"] for manifest in manifests]
        plans = msgspec.json.decode(msgspec.json.encode(written), type=list[Plan])
    except (KeyError, msgspec.DecodeError):
        return False
    plans = [
        _from_version_1(plan, task.plan, theirs.backend) if manifest.get("format") == 1 else plan
        for manifest, plan, task in zip(manifests, plans, done, strict=True)
    ]
    if not done or plans != [task.plan for task in done] or theirs.varied != grid.varied:
        return False
    if len(done) < len(grid.first_seed):  # only the digest knows the files, and it needs every plan
        return not any(task.files for task in done)
    return grid.digest_with(written) == theirs.digest


def _from_version_1(plan: Plan, today: Plan, backend: str) -> Plan:
    """A plan of the first release, with today's values for what it lacked and no result depends on.

    It had no fitted Q and pinned no plug-in. `yaw_sign` had another default, but a virtual IMU obeys any.
    """
    devices = dict(plan.devices)
    for name, device in plan.devices.items() if backend != "hardware" else ():
        if device.imu and (imu := today.devices.get(name, device).imu):
            devices[name] = replace(device, imu=replace(device.imu, yaw_sign=imu.yaw_sign))
    return replace(plan, devices=devices, fitted_process=today.fitted_process, plugins=today.plugins)


class _Pins(Struct):
    plugins: dict[str, PluginUse] | None = None


class _Pinned(Struct):
    plan: _Pins


def _check_plugins(folder: Path, grid: Grid) -> None:
    """Refuse to add runs of one version of a plug-in to runs of another."""
    for task in (task for task in grid.tasks if task.plan.plugins):
        try:
            then = msgspec.json.decode((folder / RUNS / task.name / MANIFEST).read_bytes(), type=_Pinned).plan
        except (FileNotFoundError, msgspec.DecodeError):
            continue
        if then.plugins is None:
            say(f"warning: {task.name} holds no hash of its plug-ins, so only you know if they have changed.")
            return
        for key, now in task.plan.plugins.items():
            if (old := then.plugins.get(key)) and old.name == now.name and old.sha256 != now.sha256:
                raise InputError(
                    f"{folder} holds runs of another version of {now.name}: its hash was "
                    f"{old.sha256[:12]}, and is now {now.sha256[:12]}. "
                    "Put that version back, or give another --out."
                )


def _check_same(folder: Path, theirs: Definition, ours: Definition) -> None:
    if (theirs.digest, theirs.backend) != (ours.digest, ours.backend):
        same_words = str(replace(theirs, seeds=ours.seeds)) == str(ours)
        why = "its scenario, inventory or files have changed since" if same_words else str(theirs)
        raise InputError(f"{folder} holds a different sweep: {why}. Give another --out.")
    if theirs.seeds > ours.seeds:
        raise InputError(f"{folder} holds this sweep with --seeds {theirs.seeds}. Give at least as many.")


def keep(folder: Path, outcome: Outcome) -> None:
    """Write the files that a worker sent back."""
    for name, content in outcome.files.items():
        (folder / RUNS / outcome.name).mkdir(parents=True, exist_ok=True)
        write_whole(folder / RUNS / outcome.name / name, content)


class _Origin(Struct):
    versions: dict[str, str]
    estimator_revision: int = 1


def _warn_of_revisions(folder: Path, grid: Grid) -> None:
    """Say if runs that are kept were made by an estimator that has changed since."""
    for task in grid.tasks:
        try:
            origin = msgspec.json.decode((folder / RUNS / task.name / MANIFEST).read_bytes(), type=_Origin)
        except (FileNotFoundError, msgspec.DecodeError):
            continue
        if origin.estimator_revision != REVISIONS.get(task.plan.estimator, 1):
            say(
                f"warning: the {task.plan.estimator} estimator has changed since {task.name} was run, so new "
                "runs will be averaged with runs of the old one. Give another --out to run them all afresh."
            )
            return


def versions_in(folder: Path) -> dict[str, list[str]]:
    """Every version of each package that made a run here. Workers may differ, and so may a resumed sweep."""
    found: dict[str, set[str]] = {}
    for manifest in (folder / RUNS).glob(f"*/{MANIFEST}"):
        for package, version in msgspec.json.decode(manifest.read_bytes(), type=_Origin).versions.items():
            found.setdefault(package, set()).add(version)
    return {package: sorted(versions) for package, versions in found.items()}


def summary_of(folder: Path, name: str) -> Summary | None:
    """A run's summary, if the run is done."""
    try:
        return msgspec.json.decode((folder / RUNS / name / SUMMARY).read_bytes(), type=Summary)
    except (FileNotFoundError, msgspec.DecodeError):
        return None
