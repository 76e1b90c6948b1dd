"""How every plot looks. Draw inside a function marked `@styled`, on a figure from `new_figure`.

Colours are Okabe and Ito's, which stay apart under the common kinds of colour blindness. No text is ever
parsed as maths, so a name may hold `$`.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, wraps
from itertools import cycle
from typing import Any, ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib import font_manager, rcsetup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from experiments.report.escape import one_line

BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
INK, GREY, PALE = "#1B1F24", "#6B7480", "#E4E7EB"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, INK, GREY)
MARKERS = "os^Dv<>P"
WIDTH = 7.16  # inches: both columns of an IEEE page
MOST_POINTS = 1200  # in one line; a page cannot show more

P = ParamSpec("P")
T = TypeVar("T")


@cache
def _settings() -> dict[Any, Any]:
    installed = set(font_manager.fontManager.get_font_names())
    fonts = [font for font in ("Helvetica", "Arial", "Liberation Sans") if font in installed]
    return {
        "text.usetex": False,  # whatever the user's matplotlibrc says
        "text.parse_math": False,
        "font.family": [*fonts[:1], "DejaVu Sans", "sans-serif"],
        "font.size": 8,
        "axes.prop_cycle": rcsetup.cycler(color=PALETTE),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.edgecolor": GREY,
        "axes.linewidth": 0.6,
        "axes.titlesize": 8,
        "axes.titlelocation": "left",
        "axes.titley": 1.0,
        "axes.titlepad": 4,
        "axes.axisbelow": True,
        "axes.formatter.useoffset": False,
        "grid.color": PALE,
        "grid.linewidth": 0.5,
        "lines.linewidth": 1.0,
        "lines.markersize": 4,
        "legend.frameon": False,
        "legend.fontsize": 7.5,
        "legend.columnspacing": 1.5,
        **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
        **{
            f"{axis}tick.{key}": value
            for axis in "xy"
            for key, value in {"color": GREY, "labelsize": 7, "major.size": 2.5, "major.width": 0.6}.items()
        },
        "svg.fonttype": "none",
        "svg.hashsalt": "smc",  # so that the same recording gives the same page
        "pdf.fonttype": 42,  # publishers refuse Type 3
    }


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Run a function in the project's plot style, and leave the caller's own as it was."""

    @wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_settings()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has other fonts
            return draw(*args, **kwargs)

    return in_style


def new_figure(
    height: float,
    rows: int = 1,
    columns: int = 1,
    *,
    left: float = 0.75,
    top: float = 0.45,
    bottom: float = 0.42,
    **grid: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. Sizes are in inches; `grid` goes to `Figure.add_gridspec`.

    Margins are fixed, because automatic layout doubles the time that a report takes.
    """
    figure = Figure(figsize=(WIDTH, height))
    margins = {"left": left / WIDTH, "right": 0.985, "top": 1 - top / height, "bottom": bottom / height}
    cells = figure.add_gridspec(rows, columns, **(margins | grid))
    return figure, [figure.add_subplot(cells[index]) for index in range(rows * columns)]


def legend(figure: Figure, entries: Mapping[str, Artist], columns: int = 6) -> None:
    """One legend along the top of the figure."""
    handles = list(entries.values())
    box = figure.legend(handles, [" "] * len(handles), loc="upper center", ncols=columns, borderaxespad=0.1)
    for sample in box.get_lines():
        sample.set(linewidth=max(sample.get_linewidth(), 1.2), markersize=max(sample.get_markersize(), 4.5))
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set_text(one_line(label, 40))  # matplotlib hides a label that begins with an underscore


def colours(names: Iterable[str], palette: Sequence[str] = PALETTE) -> dict[str, str]:
    """A colour for each name."""
    return dict(zip(names, cycle(palette), strict=False))


def thinned(x: NDArray[Any], y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """A long line cut down to about `MOST_POINTS`, keeping its peaks, its troughs and its gaps."""
    if len(x) <= MOST_POINTS:
        return x, y
    size = -(-2 * len(x) // MOST_POINTS)
    bins = np.pad(y.astype(float), (0, -len(y) % size), mode="edge").reshape(-1, size)
    unknown = np.isnan(bins)
    extremes = np.where(unknown, np.inf, bins).argmin(1), np.where(unknown, -np.inf, bins).argmax(1)
    gaps = np.where(unknown.any(1), unknown.argmax(1), extremes[0])
    keep = np.unique((np.arange(len(bins)) * size + np.array([*extremes, gaps])).clip(max=len(x) - 1))
    return x[keep], y[keep]


@styled
def to_svg(figure: Figure) -> str:
    """An `<svg>` element to put inside a page."""
    file = io.StringIO()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = file.getvalue()
    svg = re.sub(r'<g id="[\w.]+_\d+"', "<g", svg[svg.index("<svg") :])  # they repeat in every figure
    return re.sub(r'<path d="[^"]*"', lambda path: re.sub(r"(\.\d\d)\d+|\n", r"\1", path[0]), svg)


@styled
def to_pdf(figure: Figure) -> bytes:
    """A vector PDF with its fonts embedded."""
    file = io.BytesIO()
    figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    return file.getvalue()
