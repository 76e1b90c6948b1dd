"""Getting a sweep's runs done on this machine: on its cores, or one by one in its lab."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

from experiments.analysis.summary import summarize
from experiments.running.carry_out import record_run
from experiments.running.lab_connection import reserving
from experiments.running.terminal import Display
from experiments.storage.recorded_run import Run
from experiments.storage.run_folder import RECORDING, SUMMARY, write_json
from experiments.sweep.worker import Outcome, Task
from testbed.cli import say
from testbed.errors import LabError
from testbed.lab.opening import Lab

ATTEMPTS = 3  # after which it is the run that kills its workers

Outcomes = Generator[Outcome, None, None]


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    """A process with one task at a time. In the standard library's pool, one death fails every task."""

    def __init__(self, scratch: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", "from experiments.sweep.worker import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **os.environ, "TMPDIR": scratch},
            start_new_session=True,  # Ctrl-C is the sweep's to deal with
        )

    def perform(self, task: Task) -> Outcome | None:
        """None if it dies. This waits, and so has a thread: Windows cannot wait on several pipes."""
        tasks, outcomes = self._process.stdin, self._process.stdout
        assert tasks is not None and outcomes is not None
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            tasks.write(pickle.dumps(task))
            tasks.flush()
            outcome: Outcome = pickle.load(outcomes)
            return outcome
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)  # for its own exit status
        return None

    def end(self) -> int:
        with suppress(OSError), self._process:
            self._process.kill()
        return self._process.wait()


def on_cores(tasks: Sequence[Task], count: int) -> Outcomes:
    """Each task's outcome as it comes. A worker that dies is replaced, and its task is run again."""
    waiting, deaths = deque(tasks), Counter[str]()
    workers: list[_Worker] = []
    idle: list[_Worker] = []
    busy: dict[Future[Outcome | None], tuple[_Worker, Task]] = {}
    with tempfile.TemporaryDirectory(prefix="sweep.") as scratch, ThreadPoolExecutor(count) as threads:
        try:
            while waiting or busy:
                while waiting and len(busy) < count:
                    if not idle:
                        workers.append(_Worker(scratch))
                    worker, task = idle.pop() if idle else workers[-1], waiting.popleft()
                    busy[threads.submit(worker.perform, task)] = worker, task
                for future in wait(busy, 1, FIRST_COMPLETED).done:  # Windows hears no Ctrl-C within a wait
                    worker, task = busy.pop(future)
                    if (outcome := future.result()) is None:
                        deaths[task.name] += 1
                        death = f"its worker ended with status {worker.end()}"
                        if deaths[task.name] < ATTEMPTS:
                            say(f"warning: {task.name} is run again, because {death}.")
                            waiting.appendleft(task)
                        else:
                            yield Outcome(task.name, {}, f"{death}, {ATTEMPTS} times")
                    else:
                        idle.append(worker)
                        yield outcome
        finally:
            for worker in workers:
                worker.end()


def in_lab(tasks: Sequence[Task], lab: Lab, runs: Path) -> Outcomes:
    """Real-time runs, straight into their folders, with the lab held from the first to the last."""
    with reserving(lab, f"a sweep into {runs.parent}") as renew:
        for task in tasks:
            renew()
            folder = runs / task.name
            _set_aside(folder)
            with Display(task.plan) as display:
                _, ended = record_run(lab, task.plan, folder, scenario=task.scenario, watcher=display)
            reason = ended.reason or ""
            if ended.cause not in (
                None,
                "safety",
            ):  # no result of its values, so it is made again on resuming
                raise LabError(f"{task.name} was aborted: {reason.rstrip('.')}.")
            write_json(folder / SUMMARY, summarize(Run(folder)))
            yield Outcome(task.name, {})
            if reason and lab.backend == "hardware":
                raise LabError("no real car drives again by itself after an abort. Check the cars first.")


def _set_aside(folder: Path) -> None:
    """Keep the recording of an attempt that was interrupted."""
    if (folder / RECORDING).exists():
        folder.rename(tempfile.mkdtemp(prefix=f"{folder.name}.interrupted.", dir=folder.parent))
