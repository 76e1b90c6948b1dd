"""One rigid body's poses from a CSV file that Motive exported."""

from itertools import pairwise

import numpy as np

from experiments.trajectories.trajectory import Array
from testbed.errors import InputError
from testbed.files import Table
from testbed.files.cells import LENGTH, TIME, unit_of

Body = dict[str, dict[str, int]]  # "position" or "rotation", then the axis, gives the column


def is_export(table: Table) -> bool:
    """Whether a table has Motive's rows above its header."""
    return "take name" in _settings(table) or bool(_bodies(table))


def read_body(table: Table, body: str | int | None, up_axis: str) -> tuple[Array, Array, Array | None]:
    """A body's times, positions and quaternions in the z-up world, NaN while it is lost."""
    settings = _settings(table)
    columns = _choose(table, body)
    stated = settings.get("length units", "missing")
    unit = unit_of(stated)
    if unit is None or unit not in LENGTH:
        raise InputError(
            f"{table.name}: the first row's Length Units are `{stated}`; expected Meters or Millimeters."
        )
    positions = _stack(table, columns["position"], "xyz") * LENGTH[unit]
    quaternions = _quaternions(table, columns.get("rotation"), settings.get("rotation type", ""))
    if up_axis == "y":
        positions = positions[:, [0, 2, 1]] * [1, -1, 1]
        quaternions = None if quaternions is None else quaternions[:, [0, 2, 1, 3]] * [1, -1, 1, 1]
    return table.column(table.require("time"), TIME), positions, quaternions


def _settings(table: Table) -> dict[str, str]:
    """Each cell of the first row with the next, since a comma in the notes would shift the pairs."""
    for row in table.preamble:
        if row and row[0].lower() == "format version":
            return {key.lower(): value for key, value in pairwise(row)}
    return {}


def _rows_from(table: Table, word: str) -> list[list[str]]:
    """The header rows from the first that has `word` in three cells, each at least as wide as the table."""
    found = [
        index for index, row in enumerate(table.preamble) if [cell.lower() for cell in row].count(word) >= 3
    ]
    return [row + [""] * len(table.headings) for row in table.preamble[found[0] :]] if found else []


def _choose(table: Table, wanted: str | int | None) -> Body:
    bodies = _bodies(table)
    if not bodies:
        raise InputError(
            f"{table.name}: this Motive export has no rigid body; define one in Motive, and export the take "
            "again with rigid bodies included."
        )
    names = ", ".join(name for name, _ in bodies)
    if wanted is None and len(bodies) > 1:
        raise InputError(f"{table.name}: has several rigid bodies ({names}); choose one with --body NAME.")
    text = str(wanted)
    matches = [key for key in bodies if wanted is None or key[0] == text]
    matches = matches or [key for key in bodies if text.lower() in map(str.lower, key)]
    if len(matches) > 1:
        ids = ", ".join(identifier for _, identifier in matches)
        raise InputError(f"{table.name}: several rigid bodies are named `{text}`; give --body an ID: {ids}.")
    if not matches:
        raise InputError(f"{table.name}: has no rigid body `{text}`; it has {names}.")
    return bodies[matches[0]]


def _bodies(table: Table) -> dict[tuple[str, str], Body]:
    """The columns of each rigid body, by its name and ID."""
    described, measured = _rows_from(table, "rigid body"), _rows_from(table, "position")
    if len(described) < 4 or not measured:
        return {}
    labelled = {row[1].lower() or row[0].lower(): row for row in described}  # older exports have no labels
    kinds, quantities = described[0], measured[0]
    names, ids = labelled.get("name", described[1]), labelled.get("id", described[2])
    bodies: dict[tuple[str, str], Body] = {}
    for column, heading in enumerate(table.headings):
        if kinds[column].lower() == "rigid body":
            body = bodies.setdefault((names[column], ids[column]), {})
            body.setdefault(quantities[column].lower(), {})[heading.name] = column
    return {key: body for key, body in bodies.items() if "position" in body}


def _stack(table: Table, columns: dict[str, int], axes: str) -> Array:
    if missing := [axis for axis in axes if axis not in columns]:
        raise InputError(f"{table.name}: the rigid body has no {missing[0].upper()} column; export it again.")
    return np.column_stack([table.column(columns[axis]) for axis in axes])


def _quaternions(table: Table, columns: dict[str, int] | None, rotation_type: str) -> Array | None:
    from scipy.spatial.transform import Rotation

    if columns is None:
        return None
    if "w" in columns or rotation_type.lower() == "quaternion":
        return _stack(table, columns, "xyzw")
    order = rotation_type.upper()  # upper case makes each turn one about the body's own axis
    if sorted(order) != ["X", "Y", "Z"]:
        raise InputError(f"{table.name}: the Rotation Type `{rotation_type}` is unknown; export quaternions.")
    angles = _stack(table, columns, order.lower())
    quaternions = Rotation.from_euler(order, np.nan_to_num(angles), degrees=True).as_quat()
    return np.where(np.isnan(angles).any(axis=1, keepdims=True), np.nan, quaternions)
