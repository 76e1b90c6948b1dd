"""A real receiver's logged error, made ready for the emulated GPS to play."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments.planning.scenario import ScenarioFile
from smc.checks import Array
from testbed.errors import InputError
from testbed.files import Table, read_table
from testbed.files.cells import TIME
from testbed.schema.events import Event, PositionFault
from testbed.schema.plan import Trace

FINEST = 0.02  # seconds; the emulated GPS gives no more fixes than this
MOST_SAMPLES = 100_000  # in one plan, which must fit in one message
_COLUMNS = (
    "t|time.*|.*stamp.*|.*_time|sec(ond)?s?",
    "(.*_)?(east.*|d?e|d?x)(_.*)?",
    "(.*_)?(north.*|d?n|d?y)(_.*)?",
)
_UNIX_TIME = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3))  # stamps this large count in these parts of a second


def read_trace(path: Path) -> Array:
    """Rows of time from zero, east and north. Each error has its mean removed and is scaled to σ = 1."""
    table = read_table(path)
    stamp, *axes = _columns(table)
    rows: Array = np.column_stack([table.column(stamp, TIME), *map(table.column, axes)])
    rows = rows[~np.isnan(rows).any(axis=1)]
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    if len(rows) < 2:
        raise InputError(f"{path}: a trace needs whole rows of time, east and north at two times or more.")
    if not (table.headings and table.headings[stamp].unit):
        rows[:, 0] *= next((unit for least, unit in _UNIX_TIME if rows[-1, 0] > least), 1.0)
    for name, error in zip(("east", "north"), rows[:, 1:].T, strict=True):
        if error.min() == error.max():
            raise InputError(f"{path}: the {name} error never changes, so it cannot be scaled to a σ.")
        error /= np.abs(error).max()
        error[:] = (error - error.mean()) / error.std()
    rows[:, 0] -= rows[0, 0]
    return rows


def _columns(table: Table) -> list[int]:
    """Of time, east and north: by name, or else in that order if there are just three."""
    named = [index for pattern in _COLUMNS if (index := table.find(pattern)) is not None]
    if len(set(named)) == 3:
        return named
    if (width := table.values.shape[1]) != 3:
        raise InputError(
            f"{table.name}: has {width} columns; a trace needs time, east and north. Name them in a header."
        )
    return [0, 1, 2]


def there_and_back(trace: Array, times: Array) -> Array:
    """The errors at `times`, of a trace that is played forwards, then backwards, and so on."""
    span = trace[-1, 0]
    folded = span - np.abs(times % (2 * span) - span)
    return np.column_stack([np.interp(folded, trace[:, 0], error) for error in trace[:, 1:].T])


def plan_traces(source: ScenarioFile, events: Sequence[Event]) -> dict[str, Trace]:
    """The stretch of each trace that the run can reach, so that no agent or worker needs the file."""
    traces: dict[str, Trace] = {}
    for event in events:
        fault = event.position
        if isinstance(fault, PositionFault) and fault.trace is not None and fault.trace_key not in traces:
            file = _folder(source, fault) / os.path.expanduser(fault.trace)  # noqa: PTH111 - raises for no user
            seconds = source.scenario.duration - event.at + 1
            traces[fault.trace_key] = stretch(read_trace(file), fault.trace_start, seconds)
            if sum(map(len, traces.values())) > MOST_SAMPLES:
                raise InputError(f"{file}: the run would play over {MOST_SAMPLES:,} samples. Thin the trace.")
    return traces


def _folder(source: ScenarioFile, fault: PositionFault) -> Path:
    index = next(i for i, event in enumerate(source.scenario.timeline) if event.position == fault)
    return source.folder_of(f"timeline.{index}.position.trace")


def stretch(trace: Array, start: float, seconds: float) -> Trace:
    """From `start` on. A longer run than one period, there and back, plays that period again."""
    period = 2 * trace[-1, 0]
    seconds = min(seconds, period)
    ages = np.sort((np.concatenate([trace[:, 0], -trace[:, 0]]) - start) % period)
    ages = np.unique(np.concatenate([[0.0], ages[ages < seconds].round(6), [seconds]]))
    if len(ages) > (most := math.ceil(seconds / FINEST) + 2):
        ages = np.linspace(0.0, seconds, most)
    errors = there_and_back(trace, start + ages).round(4)
    return [(age, east, north) for age, (east, north) in zip(ages.tolist(), errors.tolist(), strict=True)]
