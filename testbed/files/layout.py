"""Works out how a table is laid out: its separator, decimal mark, header and first row."""

import re
from statistics import mode
from typing import NamedTuple

from testbed.files import cells
from testbed.files.cells import SEPARATORS, Heading

_LOOKED_AT = 500  # lines in which the header must be
_SAMPLED = 40  # lines from the top, and as many from all over, that decide separator and decimal mark
_COMMENT = re.compile(r'[ \t"]*(%|//|#(?![A-Z/0]+[!?]|N/A\b|##+"?[,;\t]"?-?\d))')  # not a spreadsheet's #REF!
_FAMILIAR = re.compile(
    r"(.*_)?(t|time|timestamp|stamp|frame|(t|p|q|pos)?[xyz])|[xyz]_.*|speed|(turn|yaw)_rate|range"
)


class Layout(NamedTuple):
    """What is needed to read a table's rows."""

    separator: str
    decimal: str
    headings: list[Heading]  # empty without a header
    width: int
    start: int  # index of the first line that can hold data
    header: str = ""  # as typed


def is_comment(line: str) -> bool:
    """Whether a line is a comment, which a spreadsheet may have put in quotes."""
    return bool(_COMMENT.match(line))


def detect(lines: list[str]) -> Layout | None:
    """The layout of a table's lines, or None if they hold no rows of numbers."""
    filled = [line for line in lines[:_LOOKED_AT] if line.strip() and not is_comment(line)]
    sample = filled[:_SAMPLED] + lines[_SAMPLED :: len(lines) // _SAMPLED + 1]
    sample = [line.partition(" #")[0] for line in sample if not is_comment(line)]
    declared = re.match(r'"?sep=([^"\w])', lines[0], re.IGNORECASE)
    separator = declared[1] if declared else max(SEPARATORS, key=lambda mark: _score(sample, mark))
    rows = [row for line in sample if _count(row := cells.trimmed(cells.split(line, separator))) >= 2]
    if not rows:
        return None
    width = mode(map(len, rows))
    decimal = cells.decimal_mark([cell for row in rows for cell in row])
    top = {
        index: cells.trimmed(cells.split(line.partition(" #")[0], separator))
        for index, line in enumerate(lines[:_LOOKED_AT])
        if not is_comment(line) and re.search(r"\w", line) and not (declared and index == 0)
    }
    body = _body_start(top, len(lines))
    candidates = [
        (rank, index, names)
        for index in range(bool(declared), min(body, _LOOKED_AT))
        for rank, names in _headers(lines[index], separator, width)
    ]
    if not candidates:
        start = next((index for index, row in top.items() if _starts_data(row, width)), body)
        return Layout(separator, decimal, [], max(width, len(top.get(start, []))), start)
    _, index, names = max(candidates, key=lambda candidate: candidate[:2])
    index = lines.index(lines[index])  # files joined end to end repeat their header
    start = next((below for below, row in top.items() if below > index and _count(row)), body)
    headings = [Heading.parse(name) for name in names]
    for below in range(index + 1, min(start, _LOOKED_AT)):
        headings = _with_units(headings, cells.split(lines[below].lstrip("#%/ "), separator))
    return Layout(separator, decimal, headings, len(headings), start, lines[index])


def _count(row: list[str]) -> int:
    return sum(map(cells.is_number, row))


def _is_familiar(row: list[str]) -> bool:
    """Whether a row names at least two of the things that tables of positions or readings hold."""
    return sum(bool(_FAMILIAR.fullmatch(Heading.parse(cell).name)) for cell in set(row)) >= 2


def _score(sample: list[str], separator: str) -> float:
    """How well a separator splits lines into numbers."""
    rows = ([cell for cell in cells.split(line, separator) if cell] for line in sample if line)
    return sum(count / len(row) for row in rows if (count := _count(row)) >= 2)


def _body_start(top: dict[int, list[str]], end: int) -> int:
    """The first line of the first run of rows of numbers. A title may have numbers, but stands alone."""
    run: list[int] = []
    for index, row in top.items():
        if _count(row) >= 2:
            run.append(index)
        elif _is_familiar(row) or not run:
            run = []
        if len(run) == 5:
            break
    return run[0] if run else min(end, _LOOKED_AT)


def _starts_data(row: list[str], width: int) -> bool:
    """Whether a row of a table without a header is data, be it labelled or damaged, rather than a title."""
    if len(row) < 2 or (len(row) == 2 and re.fullmatch(r"(?!nan?$)[^\W\d][\w :]+", row[0], re.IGNORECASE)):
        return False  # such as `Lane 2` or `speed;1,5`
    return _count(row) == len(row) or (len(row) == width and _count(row) >= width / 2)


def _headers(line: str, separator: str, width: int) -> list[tuple[tuple[bool, ...], list[str]]]:
    """The ways in which a line could be the header, each with how likely it is."""
    comment = is_comment(line)
    text = re.sub(r'^(\s*"?)[#%/]+ *((columns|fields|format) *: *)?', r"\1", line, flags=re.IGNORECASE)
    found: list[tuple[tuple[bool, ...], list[str]]] = []
    for mark in [separator] if separator != " " and separator in text else SEPARATORS:
        names = cells.split(text, mark)
        filled = cells.trimmed(names)
        if len(filled) < 2 or _count(names):
            continue
        familiar = _is_familiar(filled)
        fits = len(filled) == width
        plain = not comment and mark == separator
        spaced = mark == " "  # any sentence splits at its spaces
        if (familiar and (fits or plain or not spaced)) or (fits and plain and not spaced):
            found.append(((familiar, fits, not comment, not spaced), names))
    return found


def _with_units(headings: list[Heading], row: list[str]) -> list[Heading]:
    """Headings with the units from a row under the header, if it is such a row."""
    units = [cells.unit_of(cell) for cell in row]
    if 2 * sum(map(bool, units)) < sum(map(bool, row)):
        return headings
    units += [None] * len(headings)
    return [
        heading._replace(unit=unit or heading.unit) for heading, unit in zip(headings, units, strict=False)
    ]
