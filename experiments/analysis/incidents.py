"""What went wrong in a run, by script or by itself. Times are from the scenario's start."""

from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from experiments.storage.recorded_run import Run
from testbed.recording.record_kinds import Ended, Hold, Notice, Parked

PARTS = ("position", "imu", "encoder", "camera", "link", "mocap")


@dataclass(frozen=True)
class Span:
    """A time during which a part of a device was faulty, its whole agent was silent, or the cars waited."""

    device: str
    part: str
    start: float
    end: float
    text: str


def faults(run: Run) -> list[Span]:
    """The scripted faults that the run reached. Each lasts until the next change to the same part."""
    spans, until = [], dict[tuple[str, str], float]()
    for event in reversed([event for event in run.events if event.at < run.elapsed]):
        for part in PARTS:
            if (fault := getattr(event, part)) is None:
                continue
            device = event.device or ""
            end, until[device, part] = until.get((device, part), run.elapsed), event.at
            if fault != "restore" and (text := _described(fault)):
                spans.append(Span(device, part, event.at, end, text))
    return spans[::-1]


def _described(fault: msgspec.Struct) -> str:
    """The settings that differ from a healthy part's."""
    healthy = msgspec.structs.asdict(type(fault)())
    changed = {key: value for key, value in msgspec.structs.asdict(fault).items() if value != healthy[key]}
    return ", ".join(key if value is True else f"{key} {value}" for key, value in changed.items())


def notices(run: Run) -> list[tuple[float, Notice]]:
    """Every notice and its time, in order. Before a start that never came, the time is zero."""
    timed = [(round(time - run.start, 3) if run.started else 0.0, n) for _, time, n in run.of(Notice)]
    return sorted(timed, key=lambda pair: pair[0])


def gaps(run: Run) -> list[Span]:
    """Each time that an agent was lost, until it was back or the run was over."""
    spans, since = [], dict[str, float]()
    for time, notice in notices(run):
        if notice.kind == "lost":
            since.setdefault(notice.agent, time)
        elif notice.kind == "back" and notice.agent in since:
            spans.append(Span(notice.agent, "agent", since.pop(notice.agent), time, "silent"))
    for agent, time in since.items():
        spans.append(Span(agent, "agent", time, max(time, run.elapsed), "silent to the end"))
    return sorted(spans, key=lambda span: span.start)


def holds(run: Run) -> list[Span]:
    """Each time that the cars waited. One that the recording does not see the end of lasts to the run's."""
    spans: list[Hold] = []
    for hold in run.messages(Hold):
        if spans and spans[-1].end is None:
            spans.pop()
        spans.append(hold)
    timed = [
        (max(one.start - run.start, 0.0), one.end - run.start if one.end else run.elapsed, one.reason)
        for one in spans
    ]
    return [
        Span("cars", "hold", round(start, 6), round(max(start, end), 6), why) for start, end, why in timed
    ]


def while_driving(run: Run, times: ArrayLike) -> NDArray[np.bool_]:
    """Whether each time on the run's timeline lies outside every hold, and before an abort."""
    at = np.round(np.asarray(times, dtype=float) - run.start, 6)
    stops = [time - run.start for _, time, ended in run.of(Ended) if ended.cause is not None]
    driving = at <= min(stops, default=np.inf)
    for hold in holds(run):
        driving &= (at < hold.start) | (at > hold.end)
    return np.asarray(driving)


def parked(run: Run) -> dict[str, tuple[float, str]]:
    """When and why each observer that was to drive stopped for good, while the run went on."""
    observers = run.plan.cars.keys() - run.plan.targets
    silent = [gap for gap in gaps(run) if gap.device in observers and gap.end >= run.elapsed > gap.start]
    found = {gap.device: (gap.start, "its agent fell silent") for gap in silent}
    for _, time, one in run.of(Parked):
        since = [gap.start for gap in gaps(run) if gap.device == one.agent and gap.start <= time - run.start]
        found[one.agent] = max(since, default=time - run.start), one.reason
    return found
