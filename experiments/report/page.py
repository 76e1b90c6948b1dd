"""A report as data, and as one HTML file that loads nothing. Every string in it is plain text."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from experiments.report.escape import latex, one_line
from experiments.report.style import to_pdf, to_svg
from experiments.storage.run_folder import write_whole

Tone = Literal["good", "bad", "neutral"]
NOTHING = "–"


def number(value: float | None, decimals: int = 3) -> str:
    """A figure for a table, or a dash where there is none."""
    return NOTHING if value is None else f"{round(value, decimals) + 0.0:,.{decimals}f}"


def percent(share: float | None) -> str:
    """A share. It is never rounded up to a whole percent, so that a near miss does not read as the target."""
    if share is None:
        return NOTHING
    tenths = round(1000 * share)
    if tenths % 10 == 0 and tenths > 1000 * share + 1e-6:
        tenths -= 1
    return f"{tenths / 10:.1f}\u00a0%"


class Flagged(str):
    """A table cell that the reader should not miss."""


@dataclass(frozen=True)
class Table:
    """Rows of text. The first `labels` columns are words, and the rest figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    labels: int = 1

    def text(self) -> str:
        """Aligned columns for a terminal."""
        rows = [[one_line(cell).replace("\u00a0", " ") for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pads = [str.ljust if index < self.labels else str.rjust for index in range(len(widths))]
        return "\n".join(
            "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
            for row in rows
        )

    def latex(self) -> str:
        """A `tabular` for the booktabs package."""
        header, *rows = (
            " & ".join(latex(cell).replace("\u00a0", r"\,") for cell in row) + r" \\"
            for row in (self.header, *self.rows)
        )
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [r"% Needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header]
        return "\n".join([*lines, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", ""])


@dataclass(frozen=True)
class Plot:
    """A figure. `name` is the stem of its PDF."""

    name: str
    figure: Figure
    caption: str
    title: str = ""

    def svg(self) -> Markup:
        """The figure as an element; matplotlib has escaped its text."""
        return Markup(to_svg(self.figure))


Block = str | Table | Plot | dict[str, str]


@dataclass(frozen=True)
class Section:
    """A heading over paragraphs, tables, plots, and dictionaries shown as lists of facts."""

    title: str
    blocks: Sequence[Block]
    folded: bool = False  # shown only once its title is clicked


@dataclass(frozen=True)
class Page:
    """A report, which opens with its verdict. Sections with no blocks are left out."""

    title: str
    verdict: str
    sections: Sequence[Section]
    tone: Tone = "neutral"
    tags: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tiles: Sequence[tuple[str, str, str]] = ()  # headline figures: a label, the value and a note

    def write(self, path: Path) -> None:
        """Write the page, replacing any older one in one step."""
        templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        templates.tests["a"] = isinstance
        html = templates.get_template("page.html").render(page=self, Table=Table, Plot=Plot, Flagged=Flagged)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, html.encode())

    def write_figures(self, folder: Path) -> None:
        """Write each plot as `NAME.pdf`."""
        folder.mkdir(parents=True, exist_ok=True)
        for section in self.sections:
            for block in section.blocks:
                if isinstance(block, Plot):
                    write_whole(folder / f"{block.name}.pdf", to_pdf(block.figure))
