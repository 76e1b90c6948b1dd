"""The points of a path file: a table, or JSON or YAML in the usual arrangements."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files import Table, read_document, read_table, read_text
from testbed.files.cells import LENGTH, SPEED, Heading, number, position_names, unit_of

_FORMS = 'expected {"X": [...], "Y": [...]}, a list of [x, y], or a list of {"x": ..., "y": ...}'
_HOLDERS = ("points", "waypoints", "path", "poses", "coordinates")
_COMMENT_LINE = re.compile(r"^[ \t]*//.*", re.MULTILINE)
_SPEED_NAMES = ("speeds?", "v", "vx", "vel(ocity)?", "(ref|target)_?(v|speed|velocity)", "(v|speed)_?ref")
_BREAK = 10  # a step that is this many times any other does not belong to the line


def read_points(
    path: Path, columns: Sequence[int | str] | None = None, speeds: bool | int | str = False
) -> tuple[NDArray[np.float64], bool | None]:
    """A file's points in metres, and whether the path is closed if the file says so.

    `columns` are those of x and y. With `speeds`, true or a column, a point has its speed as a third value.
    """
    text = read_text(path)
    if path.suffix.lower() not in (".json", ".yaml", ".yml") and not re.match(r"\s*(\{|\[\s*[\[{])", text):
        return _points(read_table(path), columns, speeds), None
    try:  # a hundred times faster than the YAML parser, which is left the rest and the error messages
        data = json.loads(_COMMENT_LINE.sub("", text), object_pairs_hook=_unique)
    except (ValueError, RecursionError):
        data = read_document(path).data
    notes = {str(key).lower(): value for key, value in data.items()} if isinstance(data, dict) else {}
    unit, closed = str(notes.get("units", notes.get("unit", ""))), notes.get("closed")
    points = _points(_as_table(data, str(path), unit_of(unit) or unit), columns, speeds)
    return points, closed if isinstance(closed, bool) else None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("duplicate key")
    return entries


def _as_table(data: Any, name: str, unit: str) -> Table:
    titles, rows = _rows(data, name)
    values = np.full((len(rows), max([len(titles), *map(len, rows[:100])])), math.nan)
    faults: dict[int, tuple[int, str]] = {}
    for index, row in enumerate(rows):
        for column, cell in enumerate(row[: values.shape[1]]):
            try:
                values[index, column] = cell if type(cell) is float else number(str(cell), ".")
            except ValueError:
                faults.setdefault(column, (index, f"`{str(cell)[:40]}` is not a number"))
    if unit and not titles and values.shape[1] >= 2:
        titles = ["x", "y"]
    headings = [
        heading._replace(unit=heading.unit or (f"{unit}/s" if unit and _is_speed(heading) else unit))
        for heading in map(Heading.parse, titles)
    ]
    return Table(name, headings, values, faults=faults)


def _is_speed(heading: Heading) -> bool:
    return any(re.fullmatch(name, heading.name) for name in (*_SPEED_NAMES, "vy"))


def _rows(data: Any, name: str) -> tuple[list[str], list[list[Any]]]:
    """The column titles, if any, and the rows of a document in one of the accepted forms."""
    while isinstance(data, dict) and (held := [key for key in data if str(key).lower() in _HOLDERS]):
        if not isinstance(data[held[0]], list | dict):
            break
        data = data[held[0]]
    if isinstance(data, dict):
        columns = {str(key): value for key, value in data.items() if isinstance(value, list)}
        axes = {key: len(value) for key, value in columns.items() if Heading.parse(key).name in ("x", "y")}
        if len(set(axes.values())) > 1:
            counts = " and ".join(f"`{key}` has {count}" for key, count in axes.items())
            raise InputError(f"{name}: {counts} values; they must have one for each point.")
        longest = max(axes.values() or map(len, columns.values()), default=0)
        columns = {key: value for key, value in columns.items() if len(value) == longest}
        if len(columns) >= 2:
            return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
    elif isinstance(data, list) and data:
        if all(isinstance(item, list | None) for item in data):
            if len(data) == 2 and len(data[0] or []) > 3:
                raise InputError(f"{name}: two long lists may be two points or all x and all y; {_FORMS}.")
            return [], [item or [] for item in data]
        if all(isinstance(item, dict | None) for item in data):
            keys = list(dict.fromkeys(key for item in data[:100] for key in item or {}))
            return list(map(str, keys)), [[(item or {}).get(key) for key in keys] for item in data]
    raise InputError(f"{name}: holds no points; {_FORMS}.")


def _points(
    table: Table, columns: Sequence[int | str] | None, speeds: bool | int | str
) -> NDArray[np.float64]:
    axes = [_chosen(table, column) for column in columns] if columns else _axes(table)
    if axes[0] == axes[1]:
        raise InputError(f"{table.name}: `columns` names one column twice; give that of x, then that of y.")
    points = np.column_stack([table.column(index, LENGTH) for index in axes])
    missing = np.isnan(points).sum(axis=1)
    if (halves := np.flatnonzero(missing == 1)).size:
        raise InputError(
            f"{table.place(halves[0])}: has only one of x and y; give both, or remove the point."
        )
    rows = np.flatnonzero(missing == 0)
    steps = np.hypot(*np.diff(points[rows], axis=0).T)
    numbered = table.lines is not None and not table.headings and points[:1].tolist() == [[0, 1]]
    if numbered and len(steps) > 2 and steps[0] > _BREAK * steps[1:].max():
        raise InputError(f"{table.place(0)}: `0,1` may number the columns, as pandas does; write x,y there.")
    bridged = np.diff(rows) > 1
    usual = steps[~bridged].max(initial=0)
    if usual and (breaks := np.flatnonzero(bridged & (steps > _BREAK * usual))).size:
        raise InputError(
            f"{table.place(rows[breaks[0]] + 1)}: an empty or NaN row parts two pieces that are "
            f"{steps[breaks[0]]:.2f} m apart; keep one piece, or remove the row to join them."
        )
    if speeds is False:
        return np.asarray(points[rows])
    return np.column_stack([points[rows], _speeds(table, speeds, rows)])


def _chosen(table: Table, column: int | str) -> int:
    """A column that the scenario gives by its name, with or without the unit, or by its number."""
    if isinstance(column, str):
        typed = [index for index, heading in enumerate(table.headings) if heading.text == column]
        return typed[0] if len(typed) == 1 else table.require(Heading.parse(column).name)
    if column >= (width := table.values.shape[1]):
        raise InputError(
            f"{table.name}: has no column {column}; its {width} are counted from 0 to {width - 1}."
        )
    return column


def _speeds(table: Table, column: bool | int | str, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    index = table.find(*_SPEED_NAMES) if column is True else _chosen(table, column)
    if index is None:
        raise InputError(
            f"{table.name}: has no column named `speed`, `v` or `vx`; give `speeds` the column's name, or "
            "its number counted from 0."
        )
    speeds = table.column(index, SPEED)[rows]
    if column is True and table.headings[index].name == "vx" and (across := table.find("vy")) is not None:
        speeds = np.hypot(speeds, table.column(across, SPEED)[rows])
    if (wrong := np.flatnonzero(~(speeds >= 0))).size:
        raise InputError(
            f"{table.place(rows[wrong[0]])}: the speed is missing or negative; cars drive forwards."
        )
    if not speeds.any():
        raise InputError(f"{table.name}: every speed is 0; name another column, or leave out `speeds`.")
    return np.asarray(speeds)


def _axes(table: Table) -> list[int]:
    """The columns of x and y."""
    if table.headings:
        return [table.require(*position_names(axis)) for axis in "xy"]
    width = table.values.shape[1]
    if width < 2:
        raise InputError(f"{table.name}: holds no points; {_FORMS}.")
    filled = table.values[np.isfinite(table.values[:, 0])]
    if width > 2 and table.lines is not None:
        if (np.diff(filled[:, 0]) >= 0).all():
            cause = "the first never falls, so it may be a time, a distance or an index"
        elif (np.nan_to_num(filled, posinf=0, neginf=0) % 1 == 0).all():
            cause = "all are whole numbers, so the commas may be decimal marks"
        else:
            return [0, 1]
        raise InputError(
            f"{table.name}: has {width} columns and no header, and {cause}; "
            "add a header that names x and y, or give `path: {file: ..., columns: [1, 2]}`, counted from 0."
        )
    return [0, 1]
