"""Reach a lab's agents: the deployed ones if they are up, or else a virtual lab of this run's own."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from testbed.bus.messages import Reserve
from testbed.bus.peer import Access, Bus
from testbed.bus.routes import BROKER
from testbed.errors import LabError, require_unix
from testbed.hiding import python_command
from testbed.lab.lock import hold
from testbed.lab.opening import STATE_NAME, Lab
from testbed.lab.process_table import Process, lab_processes, publish_access, read_access
from testbed.plugins.shelf import pinned
from testbed.schema.plugins import PluginUse

ANSWER_TIMEOUT = 1.5  # for a deployed broker, which is on this machine
END_TIMEOUT = 3.0
LOG_LINES = 8


@dataclass(frozen=True)
class Connection:
    """A lab whose processes have been started."""

    access: Access
    processes: list[Process]
    deployed: bool
    children: dict[str, "subprocess.Popen[bytes]"] = field(default_factory=dict)
    logs: Path = Path()

    @property
    def agents(self) -> list[str]:
        """Those that a run waits for."""
        return [process.name for process in self.processes if process.name != BROKER]

    def crash(self, only: str | None = None) -> str | None:
        """The last words of one of our own processes that has ended, or of `only` that one."""
        for name, child in self.children.items():
            if only in (None, name) and child.poll() is not None:
                lines = (self.logs / name / "log").read_text("utf-8", "replace").splitlines()[-LOG_LINES:]
                return f"{name} ended with status {child.returncode}:" + "".join(
                    f"\n  {line}" for line in lines
                )
        return None


@contextmanager
def connect(lab: Lab, purpose: str, plugins: Iterable[PluginUse] = ()) -> Iterator[Connection]:
    """Hold the deployed lab, or run a self-contained one with `plugins`, for as long as the context lasts."""
    require_unix("A lab in real time")
    if (access := read_access(lab.state)) is not None and _answers(access):
        with hold(lab, purpose):
            yield Connection(access, lab_processes(lab, lab.state), deployed=True)
    elif lab.backend == "virtual":
        with _self_contained(lab, plugins) as connection:
            yield connection
    else:
        raise LabError(f"no agents of {lab.file} are up on {lab.backend}. Run `fab deploy`, or `fab start`.")


@contextmanager
def reserving(lab: Lab, purpose: str) -> Iterator[Callable[[], None]]:
    """Hold a deployed lab over many runs. Call what this gives before each, as agents may have restarted."""
    with hold(lab, purpose):
        try:
            yield partial(_reserve, lab, purpose)
        finally:
            _reserve(lab, None)


def _reserve(lab: Lab, purpose: str | None) -> None:
    """Other hubs cannot see our lock, and ask the agents."""
    if (access := read_access(lab.state)) is not None:
        with Bus(access) as bus:
            if bus.synchronize(ANSWER_TIMEOUT):
                bus.send(Reserve(purpose))


def _answers(access: Access) -> bool:
    with Bus(access) as bus:
        return bus.synchronize(ANSWER_TIMEOUT)


@contextmanager
def _self_contained(lab: Lab, plugins: Iterable[PluginUse]) -> Iterator[Connection]:
    """Each process ends by itself when the pipe from this one closes, however this one ends."""
    parent = lab.folder / STATE_NAME  # where `testbed estop` looks
    parent.mkdir(exist_ok=True)
    _clear_leftovers(parent)
    state = Path(tempfile.mkdtemp(prefix=f"run.{os.getpid()}.", dir=parent))
    children: dict[str, subprocess.Popen[bytes]] = {}
    with ExitStack() as cleanup:
        cleanup.callback(_remove, state)
        cleanup.callback(_end, children)
        processes = lab_processes(lab, state, pinned(plugins))
        for process in processes:
            configuration = process.link_into(state / "processes" / process.name)
            with (configuration.parent / "log").open("wb") as log:
                children[process.name] = subprocess.Popen(
                    [*python_command(process.module), str(configuration), "--tethered"],
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
                    start_new_session=True,  # Ctrl-C must reach only the runner, which stops the cars first
                )
        yield Connection(publish_access(lab, state), processes, False, children, state / "processes")


def _end(children: dict[str, "subprocess.Popen[bytes]"]) -> None:
    for child in children.values():
        assert child.stdin is not None
        child.stdin.close()
    deadline = time.monotonic() + END_TIMEOUT
    for child in children.values():
        try:
            child.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def _remove(state: Path) -> None:
    shutil.rmtree(state, ignore_errors=True)


def _clear_leftovers(parent: Path) -> None:
    """Remove the keys and logs of runners that were killed."""
    for state in parent.glob("run.[0-9]*.*"):
        with suppress(PermissionError, ValueError):
            try:
                os.kill(int(state.name.split(".")[1]), 0)
            except ProcessLookupError:
                _remove(state)
