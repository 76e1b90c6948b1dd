"""From a command line to every run of a sweep, each checked and complete in itself."""

import hashlib
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from dataclasses import replace as copy_with
from pathlib import Path

import msgspec
from msgspec.structs import replace

from devices.vision.detectors import check_detector
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import ScenarioFile, read_scenario
from experiments.sweep.worker import Task
from testbed.cli import say
from testbed.errors import InputError
from testbed.files.convert import fold
from testbed.lab.opening import Lab
from testbed.plugins.shelf import pinned
from testbed.schema.plan import Plan

MAX_RUNS = 100_000

_PIECES = re.compile(r"""(?<!\w)"(?:\\.|[^"\\])*"|(?<!\w)'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class Grid:
    """A sweep's runs, seed by seed, so that one cut short has still seen every combination."""

    name: str
    varied: dict[str, list[str]]  # each key's values, as typed
    settings: list[str]
    seeds: int
    tasks: list[Task]

    @property
    def first_seed(self) -> list[Task]:
        """One run of each combination."""
        return self.tasks[: len(self.tasks) // self.seeds]

    @property
    def digest(self) -> str:
        """The same for two sweeps only if they differ in nothing but the number of seeds."""
        return self.digest_with([task.plan for task in self.first_seed])

    def digest_with(self, plans: Sequence[object]) -> str:
        """The digest, were the first seed's plans written like these."""
        digest = hashlib.sha256()
        for task, plan in zip(self.first_seed, plans, strict=True):
            digest.update(msgspec.json.encode([task.values, plan]) + b"".join(task.files.values()))
        return digest.hexdigest()[:16]


def split_values(text: str) -> list[str]:
    """Split at each comma that is outside brackets, braces and quotes."""
    values, depth = [""], 0
    for piece in _PIECES.findall(text):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += piece
    return [value.strip() for value in values]


def plan_grid(lab: Lab, name: str, variations: Sequence[str], settings: Sequence[str], seeds: int) -> Grid:
    """Plan every run, or raise one error with all that is wrong in any combination."""
    varied = _read_variations(variations, settings)
    if seeds < 1:
        raise InputError(f"--seeds {seeds}: give how many seeds to run each combination with, 1 or more.")
    combinations = list(itertools.islice(itertools.product(*varied.values()), MAX_RUNS + 1))
    if len(combinations) * seeds > MAX_RUNS:
        raise InputError(f"a sweep has at most {MAX_RUNS:,} runs. Vary fewer values, or take fewer seeds.")
    columns, problems, packer = [], {}, _Packer(lab)
    with _each_warning_once():
        for number, combination in enumerate(combinations, 1):
            values = dict(zip(varied, combination, strict=True))
            typed = [*settings, *(f"{key}={value}" for key, value in values.items())]
            try:
                source = read_scenario(name, typed)
                columns.append([packer.task(number, values, name, typed, source, n) for n in range(seeds)])
            except InputError as error:
                problems.update(dict.fromkeys(_as_varied(str(error), values).splitlines()))
    if problems:
        raise InputError("\n".join(problems))
    tasks = [task for row in zip(*columns, strict=True) for task in row]
    _check_one_version(tasks)
    return Grid(tasks[0].plan.name, varied, list(settings), seeds, tasks)


def _check_one_version(tasks: Sequence[Task]) -> None:
    hashes: dict[str, str] = {}
    for use in (use for task in tasks for use in task.plan.plugins.values() if use.sha256):
        if hashes.setdefault(use.file or use.name, use.sha256) != use.sha256:
            raise InputError(f"{use.file or use.name} changed while the sweep was planned. Start it again.")


def _read_variations(variations: Sequence[str], settings: Sequence[str]) -> dict[str, list[str]]:
    varied: dict[str, list[str]] = {}
    taken = {fold(setting.partition("=")[0].strip()) for setting in settings}
    for variation in variations:
        key, _, text = variation.partition("=")
        key, values = key.strip(), split_values(text)
        if not key or not all(values):
            raise InputError(f"--vary {variation}: write it as KEY=A,B, such as level=1,2,3.")
        if fold(key) == "seed":
            raise InputError(f"--vary {variation}: give --seeds N instead, and --set seed=N for the first.")
        if fold(key) in taken:
            raise InputError(f"--vary {variation}: {key} is given twice; put its values in one --vary.")
        if len(set(values)) < len(values):
            raise InputError(f"--vary {variation}: a value is given twice; repeat runs with --seeds N.")
        taken.add(fold(key))
        varied[key] = values
    return varied


def _as_varied(message: str, values: dict[str, str]) -> str:
    """A scenario's errors blame `--set`, which is not what the user typed."""
    for key, value in values.items():
        message = message.replace(f"--set {key}:", f"--vary {key}={value}:")
    return message


@contextmanager
def _each_warning_once() -> Iterator[None]:
    with redirect_stderr(io.StringIO()) as said:
        yield
    for line in dict.fromkeys(said.getvalue().splitlines()):
        say(line)


class _Packer:
    """Makes tasks, which share one copy of each of the lab's files."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._inventory = msgspec.to_builtins(lab.inventory)
        self._contents: dict[Path, bytes] = {}

    def task(
        self,
        number: int,
        values: dict[str, str],
        name: str,
        typed: list[str],
        source: ScenarioFile,
        repeat: int,
    ) -> Task:
        scenario = replace(source.scenario, seed=source.scenario.seed + repeat)
        plan = make_plan(self._lab, copy_with(source, scenario=scenario))
        plan, files = self._packed(plan) if self._lab.backend == "virtual" else (plan, {})
        flags = [word for setting in typed for word in ("--set", setting)]
        return Task(
            name=f"{number:03}-seed{plan.seed}",
            values=values,
            command=["python", "-m", "experiments.run", name, *flags, "--seed", str(plan.seed), "--fast"],
            inventory=self._inventory,
            scenario=scenario,
            plan=plan,
            files=files,
            plugins=pinned(plan.plugins.values()),
        )

    def _packed(self, plan: Plan) -> tuple[Plan, dict[str, bytes]]:
        """The files that a lockstep run reads, and the plan with their names on a worker."""
        files: dict[str, bytes] = {}

        def packed(typed: str) -> str:
            path = self._lab.path(typed)
            if path not in self._contents:
                self._contents[path] = path.read_bytes()
            name = f"{len(files)}-{path.name}"
            files[name] = self._contents[path]
            return name

        devices = {}
        for name, device in plan.devices.items():
            camera, detector = device.camera, device.detector
            if camera is not None and camera.calibration is not None:
                camera = replace(camera, calibration=packed(camera.calibration))
            if camera is not None and detector is not None and device.virtual.camera.mode == "rendered":
                check_detector(detector, self._lab.folder)
                detector = replace(detector, weights=packed(detector.weights))
            devices[name] = replace(device, camera=camera, detector=detector)
        return replace(plan, devices=devices), files
