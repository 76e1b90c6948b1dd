"""Tables of numbers, as spreadsheets, scripts and people save them."""

import math
import re
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files import cells
from testbed.files.cells import Heading
from testbed.files.layout import Layout, detect, is_comment
from testbed.files.text import read_text

MAX_CELLS = 100_000_000


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of numbers. An empty cell is NaN; a cell of text is an error only if its column is used."""

    name: str
    headings: list[Heading]  # empty without a header
    values: NDArray[np.float64]  # rows × columns
    lines: NDArray[np.int64] | None = None  # each row's line, if the rows came from lines
    preamble: list[list[str]] = field(default_factory=list)  # the cells of the lines above the rows
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)  # each column's first bad row, and why

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"{self.name}: item {row + 1}" if self.lines is None else f"{self.name}:{self.lines[row]}"

    def find(self, *names: str) -> int | None:
        """The column with the first of `names` that any has. Each is a pattern for a `Heading.name`."""
        for name in names:
            found = [index for index, heading in enumerate(self.headings) if re.fullmatch(name, heading.name)]
            if len(found) > 1:
                both = " and ".join(f"`{self.headings[index].text}`" for index in found)
                raise InputError(
                    f"{self.name}: the columns {both} are ambiguous; rename or remove all but one."
                )
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> int:
        """As `find`, for a column that must be there."""
        if (index := self.find(*names)) is None:
            titles = ", ".join(heading.text for heading in self.headings if heading.text)[:200]
            found = f"its columns are {titles}" if titles else "it has no header"
            raise InputError(f"{self.name}: has no column named `{names[0]}`; {found}.")
        return index

    def column(self, index: int, units: Mapping[str, float] | None = None) -> NDArray[np.float64]:
        """A column's numbers; in SI units, given the factors of the `units` that its heading may name."""
        heading = self.headings[index] if self.headings else Heading("", "")
        label = f"column `{heading.text}`" if heading.text else f"column {index + 1}"
        values = self.values[:, index]
        if index in self.faults:
            row, why = self.faults[index]
            raise InputError(f"{self.place(row)}: {label}: {why}.")
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise InputError(f"{self.place(infinite[0])}: {label}: is infinite; correct or remove the row.")
        if units is None or not heading.unit:
            return values
        if heading.unit not in units:
            raise InputError(f"{self.name}: {label}: the unit must be one of {', '.join(units)}.")
        return values * units[heading.unit]


def read_table(path: str | Path) -> Table:
    """Read a table of numbers, whatever its separator, decimal mark and header."""
    return parse_table(read_text(path).split("\n"), str(path))


def parse_table(lines: list[str], path: str, skipped: int = 0) -> Table:
    """As `read_table`, from those lines of a file that follow the first `skipped`."""
    layout = detect(lines)
    if layout is None:
        raise InputError(
            f"{path}: has no rows of numbers; expected two or more on each line, "
            "separated by commas, semicolons, tabs or spaces."
        )
    if layout.width * len(lines) > MAX_CELLS:
        raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells; export fewer columns.")
    values, numbers, faults = _read_rows(path, lines, layout, skipped)
    return Table(
        path,
        layout.headings,
        np.frombuffer(values).reshape(-1, layout.width),
        np.frombuffer(numbers, dtype=np.int64),
        [cells.split(line, layout.separator) for line in lines[: layout.start]],
        faults,
    )


def _read_rows(
    name: str, lines: list[str], layout: Layout, skipped: int
) -> tuple["array[float]", "array[int]", dict[int, tuple[int, str]]]:
    values, numbers = array("d"), array("q")
    faults: dict[int, tuple[int, str]] = {}
    separator = None if layout.separator == " " else layout.separator
    swap_marks = layout.decimal == "," != separator
    last = next(index for index in range(len(lines), 0, -1) if lines[index - 1].strip())
    for number, line in enumerate(lines[layout.start : last], layout.start + 1):
        try:  # most lines are nothing but numbers
            bare = line.replace(".", "?").replace(",", ".") if swap_marks else line
            row = list(map(float, bare.rstrip(separator).split(separator)))
        except ValueError:
            row = []
        if row and separator:
            row += [math.nan] * (layout.width - len(row))
        if len(row) != layout.width or layout.decimal == separator:
            if not line.strip() or is_comment(line) or line == layout.header:
                continue
            row = _careful_row(
                _cells(f"{name}:{skipped + number}", line, layout, number == last),
                layout,
                len(numbers),
                faults,
            )
        values.extend(row)
        numbers.append(skipped + number)
    return values, numbers, faults


def _cells(place: str, line: str, layout: Layout, is_last: bool) -> list[str]:
    """A line's cells, if their columns are beyond doubt. A killed logger cuts its last line short."""
    row = cells.split(line.partition(" #")[0], layout.separator)
    if any(row[layout.width :]):
        commas = layout.separator == ","
        hint = "if a comma is the decimal mark, separate columns with ;" if commas else "correct the line"
        raise InputError(
            f"{place}: has {len(cells.trimmed(row))} values where {layout.width} are expected; {hint}."
        )
    if layout.separator == " " and len(row) < layout.width and not is_last and any(map(cells.is_number, row)):
        raise InputError(
            f"{place}: has {len(row)} values where {layout.width} are expected; write NaN for a missing one."
        )
    return row[: layout.width]


def _careful_row(
    row: list[str], layout: Layout, index: int, faults: dict[int, tuple[int, str]]
) -> list[float]:
    values = [math.nan] * layout.width
    for column, cell in enumerate(row):
        if cell and column not in faults:
            try:
                values[column] = cells.number(cell, layout.decimal)
            except ValueError as error:
                faults[column] = (index, str(error))
    return values
