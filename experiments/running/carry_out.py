"""Carry out a plan, in real time or in lockstep, and leave its recording in a folder."""

import secrets
import shlex
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from experiments.planning.plan_size import check_size
from experiments.running.director import Director
from experiments.running.interruption import CTRL_C, how_to_release, signals, stay_stopped
from experiments.running.lab_connection import Connection, connect
from experiments.running.lockstep_host import Lockstep
from experiments.running.realtime_host import RealTime
from experiments.storage.run_folder import MANIFEST, new_folder, new_manifest, start_recording, write_json
from testbed.bus.routes import RUNNER
from testbed.cli import say
from testbed.errors import InputError, LabError
from testbed.garbage import rare_collections
from testbed.lab import latch
from testbed.lab.opening import Lab
from testbed.recording.mcap_file import Recorder
from testbed.recording.record_kinds import Ended, Hold, Notice
from testbed.schema.plan import Plan

FLUSH_PERIOD = 0.15  # with the agents' 0.1 s, a killed run's recording is well under 0.5 s short


class Watcher:
    """Follows a run as it goes. Its methods are called between heartbeats, so they must be quick."""

    def connected(self, connection: Connection, plan: Plan) -> None:
        """A real-time run has reached its lab."""

    def progress(self, director: Director, now: float) -> None:
        """Called several times a second."""

    def notice(self, notice: Notice) -> None:
        """Something happened that the user should know at once."""
        if notice.kind == "alarm":
            say(f"ALARM: {notice.text}!")

    def hold(self, hold: Hold) -> None:
        """The cars have begun to wait, or, if the hold has its `end`, have ceased to."""
        if hold.end is None:
            self.notice(
                Notice("warning", "", f"the cars wait, and may drive on by themselves: {hold.reason}")
            )


def record_run(
    lab: Lab,
    plan: Plan,
    out: Path | None = None,
    *,
    fast: bool = False,
    scenario: Struct | None = None,
    watcher: Watcher | None = None,
) -> tuple[Path, Ended]:
    """Run the plan and give its folder and how it ended. Ctrl-C and SIGTERM abort it in good order."""
    fast = fast or plan.ideal_sensors is not None
    if fast and lab.backend != "virtual":
        raise InputError(f"--fast runs in virtual time, which {lab.backend} cannot. Add --backend virtual.")
    if not fast and (who := latch.engaged(lab.folder)):
        raise LabError(f"the emergency stop is engaged, by {who}. When it is safe: {how_to_release(lab)}")
    if not fast:
        check_size(plan)
    watcher = watcher or Watcher()
    manifest = new_manifest(
        plan,
        backend=lab.backend,
        host="lockstep" if fast else "real time",
        inventory=_plain(lab.inventory),
        scenario=_plain(scenario),
    )

    def record(agent: str, now: float, message: Struct) -> None:
        add(agent, now, message)
        if type(message) is Notice:
            watcher.notice(message)
        elif type(message) is Hold:
            watcher.hold(message)

    with ExitStack() as stack:
        interruptions = stack.enter_context(signals(lab))
        host: Lockstep | RealTime
        if fast:
            stack.enter_context(rare_collections())
            host = Lockstep(plan, lab.folder, record)
            stack.callback(host.surroundings.close)
        else:
            connection = stack.enter_context(connect(lab, f"the run {plan.name}", plan.plugins.values()))
            watcher.connected(connection, plan)
        folder = new_folder(out, plan.name)
        recorder = start_recording(folder, manifest)
        stack.callback(recorder.close)
        add = recorder.queue if fast else recorder.add
        if not fast:
            host = RealTime(
                f"{folder.resolve().name}-{secrets.token_hex(2)}", plan, connection, recorder, record
            )
            stack.callback(host.finish, interruptions)
        _carry_out(host, recorder, watcher, interruptions, None if fast else lab)
    with suppress(LabError):  # a full disk; the recording has the releases too
        write_json(folder / MANIFEST, msgspec.structs.replace(manifest, releases=host.director.releases))
    assert host.director.ended is not None
    if not fast and connection.deployed and host.director.ended.cause == "unready":
        say("`fab status` shows each agent's state, and names any other hub that has taken a device.")
    if recorder.failure:
        report = f"python -m experiments.report {shlex.quote(str(folder))}"
        return folder, Ended(
            "aborted", f"{recorder.failure}. What was written is kept; make room, then: {report}", "disk"
        )
    return folder, host.director.ended


def _carry_out(
    host: Lockstep | RealTime,
    recorder: Recorder,
    watcher: Watcher,
    interruptions: list[str],
    lab: Lab | None,
) -> None:
    director, next_flush, latched = host.director, 0.0, False
    while director.stage != "done":
        host.step()
        if interruptions:
            host.act(RUNNER, director.abort(host.now, f"interrupted by {interruptions[0]}", "interrupted"))
            if lab is not None and CTRL_C in interruptions and not latched:
                latched = True  # after the stop, and before a second Ctrl-C or a kill can come
                stay_stopped(lab)
        if time.monotonic() >= next_flush:
            next_flush = time.monotonic() + FLUSH_PERIOD
            recorder.flush(wait=False)
            if recorder.failure:
                host.act(RUNNER, director.abort(host.now, recorder.failure, "disk"))
            if lab is not None and (who := latch.engaged(lab.folder)):  # in case its message was lost
                host.act(RUNNER, director.abort(host.now, f"emergency stop by {who}", "estop"))
            watcher.progress(director, host.now)


def _plain(value: Struct | None) -> Any:
    return msgspec.json.decode(msgspec.json.encode(value))
