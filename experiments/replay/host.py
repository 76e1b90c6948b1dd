"""The replay host: the targets' and the center's logic, on recorded inputs in their recorded order.

The recording decides all that the network decided: which requests and offers reached the center, when, and
which answers came back in time. So only the contents of Messages A and B, and the estimates, are new.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from devices.agents.center import Center
from devices.agents.navigator import Navigator
from devices.agents.part import RECORD
from experiments.replay.changes import Changes
from experiments.replay.plugins import REPLAYED
from experiments.storage.recorded_run import Run
from experiments.storage.run_folder import new_folder, new_manifest, start_recording
from smc.estimator import REVISIONS
from smc.messages import EndService, MessageA, MessageB, MessageC
from testbed.bus.routes import CENTER, RUNNER
from testbed.errors import InputError, LabError
from testbed.recording.record_kinds import Estimate, Joined, Manifest, Notice, Served, StepInput
from testbed.schema.plan import Plan
from testbed.schema.plugins import PluginValues

Record = tuple[str, float, Struct]

_CENTER_OUTPUTS = (MessageB, Notice, Served)
SAME = 1e-6  # between kinds of processor, the last digits differ


class _Target:
    """One target's recorded steps, each taken only once the center needs its request."""

    def __init__(self, name: str, plan: Plan, steps: list[tuple[StepInput, Estimate]]) -> None:
        self.estimates: list[Estimate] = []
        self.recorded: list[list[PluginValues]] = []  # by its plug-ins, in each step
        self._steps = steps
        self._navigator = Navigator(name, plan, steps[0][0])
        self._requests: dict[int, MessageA] = {}  # a delayed one reaches the center after later steps
        self._current = -1

    def request(self, step: int) -> MessageA | None:
        """This step's Message A, if the recording goes that far."""
        while self._current < min(step, len(self._steps) - 1):
            self._close()
            self._current += 1
            if isinstance(a := self._navigator.step(self._steps[self._current][0]), MessageA):
                self._requests[a.step] = a
        return self._requests.pop(step, None)

    def hear(self, b: MessageB) -> None:
        """Use the answer, unless the recorded one came too late."""
        if b.step == self._current and not self._steps[b.step][1].missed:
            self._navigator.accept(b)

    def finish(self) -> None:
        """Take the steps that come after the center's last request."""
        self.request(len(self._steps))
        self._close()

    def departure(self) -> float | None:
        """The time of the first step whose estimate or purchase is not the recorded one."""
        for new, (_, old) in zip(self.estimates, self._steps, strict=True):
            if new.payments != old.payments or math.dist(new.state, old.state) > SAME:
                return old.time
        return None

    def _close(self) -> None:
        if self._current >= 0:
            self.estimates.append(self._navigator.close(self._steps[self._current][1].round_trip))
            self.recorded.append(self._navigator.recorded())


def record_replay(run: Run, changes: Changes, out: Path | None = None) -> Path:
    """Write the replay as a run of its own, and give its folder."""
    source, plan = run.manifest, changes.plan(run.plan)
    if run.messages(Estimate) and not run.messages(StepInput):
        raise InputError(f"{run.folder} holds no onboard readings to replay. Run its own command again.")
    records = list(replayed(run, changes))
    folder = new_folder(out, f"{plan.name}-replay")
    settings = {key: getattr(plan, key) for key in ("selector", "estimator", "certificate", "level")}
    settings |= msgspec.to_builtins(changes.tuning, str_keys=True)
    manifest = new_manifest(
        plan,
        backend=source.backend,
        host="replay",
        source=str(run.folder),
        releases=run.started.releases if run.started else {},
        inventory=source.inventory,
        scenario=source.scenario and source.scenario | settings,
    )
    recorder = start_recording(folder, manifest)
    for record in records:
        recorder.add(*record)
    recorder.close()
    if recorder.failure:
        raise LabError(f"{recorder.failure}.")
    return folder


def replayed(run: Run, changes: Changes) -> Iterator[Record]:
    """The recording, less its manifest, with all that the changes bear on worked out afresh."""
    plan, targets = changes.plan(run.plan), {}
    exact = plan == run.plan and changes.level is None and not changes.prices
    if plan.estimator == run.plan.estimator and run.manifest.estimator_revision != REVISIONS.get(
        plan.estimator, 1
    ):
        text = (
            f"the {plan.estimator} estimator has changed since this run was recorded (revision "
            f"{run.manifest.estimator_revision}, now {REVISIONS[plan.estimator]}), so the replay "
            "differs from the run even under the same settings"
        )
        exact = False
        yield RUNNER, run.start, Notice("warning", RUNNER, text)
    if plan != run.plan and any(trigger.when.on_bound for trigger in plan.triggers):
        text = (
            "events on the certified bound fire as they did in the run, though the replay's own bounds "
            "differ. To see when they would fire under these settings, run the scenario again"
        )
        yield RUNNER, run.start, Notice("warning", RUNNER, text)
    for name in plan.targets:
        steps, warnings = _recorded_steps(run, name)
        yield from warnings
        exact &= not warnings
        if steps:
            targets[name] = _Target(name, plan, [(changes.record(one), then) for one, then in steps])
    records = list(_through_center(run, changes, targets))
    for name, target in targets.items():
        target.finish()
        if exact and (since := target.departure()) is not None:
            text = (
                f"nothing was changed, yet {name}'s replay departs from the recording at "
                f"{since - run.start:.2f} s, so other replays may differ by chance too. "
                "A plug-in may depend on the clock or on a generator with no seed, or a library has changed"
            )
            yield RUNNER, since, Notice("warning", name, text)
    for agent, time, message in records:
        if isinstance(message, (StepInput, Estimate)):
            if agent not in targets or message.step >= len(targets[agent].estimates):
                continue
            if isinstance(message, Estimate):
                yield from ((agent, time, values) for values in targets[agent].recorded[message.step])
                message = targets[agent].estimates[message.step]
        yield agent, time, message


def _through_center(run: Run, changes: Changes, targets: dict[str, _Target]) -> Iterator[Record]:
    """Serve the center's inputs again, and pass on the records that it has no part in."""
    plan = changes.plan(run.plan)
    center = Center(plan)
    for agent, time, recorded in run.records:
        if isinstance(recorded, Manifest) or (agent == CENTER and isinstance(recorded, _CENTER_OUTPUTS)):
            continue
        if isinstance(recorded, PluginValues) and recorded.kind in REPLAYED:
            continue
        if agent == CENTER and isinstance(recorded, Joined):
            center = Center(plan)
        message = changes.record(recorded)
        if agent != CENTER or not isinstance(message, (MessageA, MessageC, EndService)):
            yield agent, time, message
            continue
        sender = message.sensor if isinstance(message, MessageC) else message.vehicle
        if isinstance(message, MessageA):
            message = targets[sender].request(message.step) if sender in targets else None
        for output, to in center.receive(time, sender, message) if message else ():
            if to == RECORD:
                yield CENTER, time, output
            elif isinstance(output, MessageB):
                targets[to].hear(output)


def _recorded_steps(run: Run, name: str) -> tuple[list[tuple[StepInput, Estimate]], list[Record]]:
    """A target's steps, as far as the recording is whole, and warnings of where it is not."""
    inputs = {one.step: one for one in run.messages(StepInput, name)}
    estimates = {one.step: one for one in run.messages(Estimate, name)}
    served = {a.step for a in run.messages(MessageA, CENTER) if a.vehicle == name}
    center_ends = max((time for agent, time, _ in run.records if agent == CENTER), default=0.0)
    steps: list[tuple[StepInput, Estimate]] = []
    unserved: list[float] = []
    while (step := len(steps)) in inputs and (estimate := estimates.get(step)):
        if estimate.requested and not estimate.missed and step not in served:
            if estimate.time + run.plan.dt > center_ends:
                break
            unserved.append(estimate.time)
            estimate = replace(estimate, missed=True, round_trip=None)
        steps.append((inputs[step], estimate))
    warnings = []
    if unserved:
        text = (
            f"the center's records of {len(unserved)} of {name}'s steps were lost, so the replay takes them "
            f"as missed and may differ from the recording after {unserved[0] - run.start:.2f} s"
        )
        warnings.append((unserved[0], text))
    if left := sum(step >= len(steps) for step in estimates):
        text = f"the recording lacks inputs to {name}'s last {left} steps, so the replay ends before them"
        warnings.append((run.start + len(steps) * run.plan.dt, text))
    return steps, [(RUNNER, time, Notice("warning", name, text)) for time, text in warnings]
