"""One lockstep run of a sweep, on a machine that shares no files with the sweep's."""

import os
import pickle
import signal
import tempfile
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from experiments.analysis.summary import summarize
from experiments.planning.scenario import Scenario
from experiments.running.lockstep_host import Lockstep
from experiments.storage.recorded_run import Run
from experiments.storage.run_folder import (
    MANIFEST,
    RECORDING,
    SUMMARY,
    new_manifest,
    start_recording,
    write_json,
)
from testbed.errors import LabError
from testbed.plugins.shelf import admit_sent
from testbed.plugins.sources import Source
from testbed.schema.plan import Plan

KEPT = (RECORDING, MANIFEST, SUMMARY)  # the summary last, since it marks a run as done


@dataclass(frozen=True)
class Task:
    """All that a run needs."""

    name: str
    values: dict[str, str]
    command: list[str]  # that makes the same run by itself
    inventory: dict[str, Any]
    scenario: Scenario
    plan: Plan
    files: dict[str, bytes]  # calibrations and weights, by the names that the plan has for them
    plugins: dict[str, Source] = field(default_factory=dict)  # the plan's own files, as they were read


@dataclass(frozen=True)
class Outcome:
    """The files of a run's folder, or why there are none."""

    name: str
    files: dict[str, bytes]
    failure: str | None = None


def perform(task: Task) -> Outcome:
    """Run and summarize. Whatever goes wrong, in a plug-in too, fails this run alone."""
    try:
        with tempfile.TemporaryDirectory(prefix="sweep.") as scratch:
            folder = Path(scratch)
            for name, content in task.files.items():
                (folder / name).write_bytes(content)
            for name, source in task.plugins.items():
                admit_sent(name, source)
            _record(task, folder)
            write_json(folder / SUMMARY, summarize(Run(folder)))
            return Outcome(task.name, {name: (folder / name).read_bytes() for name in KEPT})
    except Exception as error:
        return Outcome(task.name, {}, describe(error))


def describe(error: BaseException) -> str:
    """Why a run failed, in a line."""
    return str(error) if isinstance(error, LabError) else f"{type(error).__name__}: {error}"


def _record(task: Task, folder: Path) -> None:
    """Unlike `record_run`, this catches no signal: a worker that is told to end must not report a result."""
    scenario = msgspec.to_builtins(task.scenario, str_keys=True)
    manifest = new_manifest(
        task.plan, backend="virtual", host="lockstep", inventory=task.inventory, scenario=scenario
    )
    with closing(start_recording(folder, replace(manifest, command=task.command))) as recorder:
        host = Lockstep(task.plan, folder, recorder.queue)
        with closing(host.surroundings):
            while host.director.stage != "done":
                host.step()
    if recorder.failure:
        raise LabError(recorder.failure)


def serve() -> None:
    """Be a local worker, on standard input and output, until the sweep closes them or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Windows, Ctrl-C reaches the workers too
    tasks, outcomes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for stream in (0, 1):  # so that a plug-in may print
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    with suppress(EOFError, OSError, pickle.UnpicklingError), tasks, outcomes:
        while True:
            pickle.dump(perform(pickle.load(tasks)), outcomes)
            outcomes.flush()
