"""One line of a table: how it splits into cells, and what a cell or a heading says."""

import csv
import math
import re
from typing import NamedTuple

LENGTH = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
TIME = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
SPEED = {f"{unit}/s": size for unit, size in LENGTH.items()} | {"km/h": 1 / 3.6, "mph": 0.44704}
ANGLE = {"rad": 1.0, "deg": math.pi / 180}
TURN_RATE = {f"{unit}/s": size for unit, size in ANGLE.items()}

SEPARATORS = (";", "\t", ",", "|", " ")  # in a tie the earlier wins

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "-nan(ind)"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_PLAIN = {mark: re.compile(rf"-?\d+([{mark}]\d+)?") for mark in ".,"}  # nearly every cell
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[., ])\d{3}(?P<more>((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?)"
)
_TYPOGRAPHY = str.maketrans("−–－．\xa0\u202f’'", "---.    ", "\u200b")
_WORD = re.compile(r'"[^"]*"|[^\s"]+(?:\s+[(\[][^\s)\]]*[)\]])?')
_SPELLINGS = {
    "m": "meter metre meters metres",
    "cm": "centimeter centimetre centimeters centimetres",
    "mm": "millimeter millimetre millimeters millimetres",
    "ft": "feet",
    "in": "inch inches",
    "s": "sec secs second seconds",
    "ms": "msec millis milliseconds",
    "us": "µs μs usec microseconds",
    "ns": "nsec nanoseconds",
    "m/s": "mps m/sec",
    "km/h": "kmh kph kmph",
    "rad": "radians",
    "deg": "° degrees",
    "rad/s": "rad/sec radps",
    "deg/s": "°/s deg/sec dps",
}
_UNITS = {unit: unit for unit in LENGTH | TIME | SPEED | ANGLE | TURN_RATE} | {
    word: unit for unit, words in _SPELLINGS.items() for word in words.split()
}


class Heading(NamedTuple):
    """A column's title: `Pos X (mm)` has the name `pos_x` and the unit `mm`."""

    text: str
    name: str
    unit: str = ""

    @classmethod
    def parse(cls, text: str) -> "Heading":
        """Split a title into its name and its unit."""
        name, unit = text.strip().lower(), ""
        if match := re.fullmatch(r"(.*)[(\[]([^(\[]*)[)\]]", name):
            name, unit = match[1], match[2].strip().removeprefix("in ")
        elif (match := re.fullmatch(r"(.+?)(?:[ _]in)?[ _/-]([ck]?m/[sh]|[^ _/-]+)", name)) and match[
            2
        ] in _UNITS:
            name, unit = match[1], match[2]
        return cls(text, re.sub(r"[\W_]+", "_", name).strip("_"), _UNITS.get(unit, unit))


def position_names(axis: str) -> tuple[str, ...]:
    """The names that a column of positions along `axis` goes by, the likeliest first."""
    return (
        axis,
        f"(p|t|pos|ref|world|point|p_rs_r)_?{axis}",
        f"{axis}_?(pos|position|ref|coord.*)",
        f".*(position|translation)_?{axis}",
        {"x": "east(ing)?", "y": "north(ing)?", "z": "up"}[axis],
    )


def unit_of(cell: str) -> str | None:
    """The unit that a cell such as `mm`, `[s]` or `Meters` names."""
    return _UNITS.get(cell.lower().strip("()[] "))


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, unquoted and trimmed. A space as the separator stands for any run of blanks."""
    if separator == " ":
        cells = _WORD.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip(" \t\xa0\"'\ufeff") for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Cells without the empty ones that trailing separators leave."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def is_number(cell: str) -> bool:
    """Whether a cell is a number in anyone's notation."""
    cell = cell.translate(_TYPOGRAPHY)
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_mark(cells: list[str]) -> str:
    """The mark that these cells use, judged first by the numbers that allow only one reading."""
    marked = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
    certain = [cell for cell in marked if not _GROUPED.fullmatch(cell) or ("," in cell and "." in cell)]
    commas = [cell.rfind(",") > cell.rfind(".") for cell in certain or marked]
    return "," if 2 * sum(commas) > len(commas) else "."


def number(cell: str, decimal: str) -> float:
    """A cell's value, which is NaN for an empty one. A ValueError says why it has none."""
    if _PLAIN[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    text = cell.translate(_TYPOGRAPHY).strip()
    if text.lower() in _MISSING:
        return math.nan
    if (grouped := _GROUPED.fullmatch(text)) and (grouped["mark"] != decimal or grouped["more"]):
        if not grouped["more"] and grouped["mark"] != " ":
            raise ValueError(
                f"`{cell}` is ambiguous: other numbers have `{decimal}` as the decimal mark, so this may be "
                "in thousands; use one decimal mark and no thousands separators"
            )
        text = text.replace(grouped["mark"], "")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"`{cell[:40]}` is not a number; correct it, or remove the row")
    return float(text.replace(",", "."))
