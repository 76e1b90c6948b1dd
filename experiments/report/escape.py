"""Names come from people's files. These keep them plain text in CSV, LaTeX, plots and file names."""

import csv
import io
import math
import re
from collections.abc import Iterable

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, this and * would be read as an argument of the \\ before them
    "]": "{]}",
    "*": "{*}",
    "–": "--",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "σ": r"$\sigma$",
    "ψ": r"$\psi$",
}


def one_line(text: str, limit: int | None = None) -> str:
    """The text with a space for each control character, and cut to `limit` characters."""
    line = re.sub(r"[\x00-\x1f\x7f]", " ", text)
    return line if limit is None or len(line) <= limit else f"{line[: limit - 1]}…"


def latex(text: str) -> str:
    """LaTeX that prints this text."""
    return "".join(_LATEX.get(char, char) for char in one_line(text))


def csv_cell(value: object) -> str:
    """A cell that no spreadsheet runs as a formula. Numbers stay numbers; None and NaN are empty."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if not isinstance(value, str):
        return str(value)
    text = one_line(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """A whole CSV file, whose first row is its header."""
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
    return file.getvalue()


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name, a different stem that is safe in a path and in `\\includegraphics`."""
    stems: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", name, flags=re.ASCII).strip("_-")[:60] or "unnamed"
        while stem.lower() in map(str.lower, stems.values()):
            stem += "_"
        stems[name] = stem
    return stems
