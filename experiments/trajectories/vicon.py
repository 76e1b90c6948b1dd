"""One object's poses from a CSV file that Vicon Tracker or Nexus exported.

Each section has five rows above its frames: a title, the rate, the objects, the columns and their units.
"""

import re

import numpy as np

from experiments.trajectories.trajectory import Array
from testbed.errors import InputError
from testbed.files import Table, cells
from testbed.files.cells import ANGLE, LENGTH
from testbed.files.layout import is_comment
from testbed.files.table import parse_table

_HEADER = re.compile(r'^[ \t"]*frame\W{1,5}sub ?frame\b(?!.*\btime).*\bt?x\b.*', re.IGNORECASE | re.MULTILINE)
_FRAMES = re.compile(r'^[ \t"]*frame\W{1,5}sub ?frame\b', re.IGNORECASE)
_QUANTITY = re.compile(r"^(global|local) angle *(\(.*?\))? *", re.IGNORECASE)


def poses_section(text: str, name: str) -> Table | None:
    """The section with objects or segments, else the one with markers; None if this is no Vicon export."""
    if not re.search("sub ?frame", text[:100_000], re.IGNORECASE) or not _HEADER.search(text):
        return None
    lines = text.split("\n")
    headers = [index for index, line in enumerate(lines) if _HEADER.match(line)]
    header = max(headers, key=lambda index: _rank(lines[_above(lines, index)], lines[index]))
    first = _above(lines, header)
    following = next((index for index in range(header + 1, len(lines)) if _FRAMES.match(lines[index])), None)
    return parse_table(lines[first : following and _above(lines, following)], name, first)


def _rank(title: str, header: str) -> tuple[bool, bool, bool]:
    """What Nexus derives from the poses has their columns, and comes before them."""
    title = title.lower()
    derived = "joints" in title or "model outputs" in title
    return "segments" in title, not derived, "tx" in header.lower()


def _above(lines: list[str], header: int) -> int:
    """The line of a section's title: the third above its header that holds anything."""
    near = range(max(header - 20, 0), header)
    filled = [index for index in near if re.search(r"\w", lines[index]) and not is_comment(lines[index])]
    return filled[-3:][0] if filled else header


def read_object(table: Table, wanted: str | int | None) -> tuple[Array, Array, Array | None]:
    """An object's times, positions and quaternions, NaN while it is hidden. Frame 1 is at time zero."""
    title, columns = _choose(table, wanted)
    axes = [columns.get(f"t{axis}", columns.get(axis)) for axis in "xyz"]
    if any(axis is None or not table.headings[axis].unit for axis in axes):
        raise InputError(f"{table.name}: `{title}` needs TX, TY and TZ over a row of units; export it again.")
    positions = np.column_stack([table.column(axis, LENGTH) for axis in axes if axis is not None])
    times = (table.column(table.require("frame")) - 1) / _rate(table)
    return times, positions, _quaternions(table, title, columns)


def _rate(table: Table) -> float:
    for row in table.preamble:
        if (cell := ".".join(cells.trimmed(row)).replace(",", ".")) and re.fullmatch(
            r"[1-9]\d*(\.\d+)?", cell
        ):
            return float(cell)
    raise InputError(
        f"{table.name}: this Vicon export lacks its frame rate, which stands alone on the second line; "
        "export it again, or put that line back."
    )


def _choose(table: Table, wanted: str | int | None) -> tuple[str, dict[str, int]]:
    """An object's title, and its columns by name. A title stands over the first of them."""
    above = [row for row in table.preamble if len(row) > 2 and not any(row[:2]) and any(row)]
    titles = next((row for row in above if not all(map(cells.unit_of, filter(None, row)))), [])
    found: dict[str, dict[str, int]] = {}
    title = ""
    for column, heading in enumerate(table.headings[2:], 2):
        title = titles[column] if column < len(titles) and titles[column] else title
        if heading.name in found.setdefault(title, {}) and heading.name:
            if heading.unit != table.headings[found[title][heading.name]].unit:
                continue  # X' or X'', a velocity or an acceleration
            raise InputError(
                f"{table.name}: has two `{heading.text}` columns under one name; export it again."
            )
        found[title][heading.name] = column
    names = {
        title: _QUANTITY.sub("", title) for title in found if not title.lower().startswith("local angle")
    }
    text = str(wanted).lower()
    matches = [title for title, name in names.items() if wanted is None or text == name.lower()]
    matches = matches or [title for title, name in names.items() if text in name.lower().split(":")]
    if len(matches) == 1:
        return matches[0], found[matches[0]]
    listed = ", ".join(names[title] for title in matches or names) or "none in the world's frame"
    if matches:
        raise InputError(f"{table.name}: has several objects ({listed}); choose one with --body NAME.")
    raise InputError(f"{table.name}: has no object{f' `{wanted}`' if wanted else ''}; it has {listed}.")


def _quaternions(table: Table, title: str, columns: dict[str, int]) -> Array | None:
    """Three angles are a turn about one axis, Vicon's helical form, unless the title names Euler's."""
    from scipy.spatial.transform import Rotation

    if not {"rx", "ry", "rz"} <= columns.keys():
        return None
    if "rw" in columns:
        return np.column_stack([table.column(columns[f"r{axis}"]) for axis in "xyzw"])
    angles = np.column_stack([table.column(columns[f"r{axis}"], ANGLE) for axis in "xyz"])
    known = np.nan_to_num(angles)
    if euler := re.search(r"\((?:euler\W*)?([xyz]{3})\b|\(euler", title, re.IGNORECASE):
        order = (euler[1] or "xyz").upper()
        turns = Rotation.from_euler(order, known[:, ["XYZ".index(axis) for axis in order]])
    else:
        turns = Rotation.from_rotvec(known)
    return np.where(np.isnan(angles).any(axis=1, keepdims=True), np.nan, turns.as_quat())
