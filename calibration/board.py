"""`python -m calibration.board`: a printable board at true scale."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calibration.common import options
from testbed.cli import run_command, say
from testbed.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from calibration.boards.patterns import Board

INCH = 0.0254
MARGIN = 0.016  # on every side: what a printer cannot reach, the caption, and white for the detector
RULER = 0.1
PAPERS = {  # smallest first
    "A4": (0.210, 0.297),
    "LETTER": (8.5 * INCH, 11 * INCH),
    "A3": (0.297, 0.420),
    "A2": (0.420, 0.594),
    "A1": (0.594, 0.841),
    "A0": (0.841, 1.189),
}


def choose_paper(board: "Board", wanted: str | None) -> tuple[str, float, float]:
    """The name, width and height of the paper, turned to suit the board; the smallest if none is wanted."""
    if wanted is not None and wanted.upper() not in PAPERS:
        raise InputError(f"--paper {wanted} is unknown; choose from {', '.join(PAPERS)}.")
    width, height = board.across * board.square, board.down * board.square
    for name in [wanted.upper()] if wanted else PAPERS:
        page_width, page_height = sorted(PAPERS[name], reverse=width > height)
        if width + 2 * MARGIN <= page_width and height + 2 * MARGIN <= page_height:
            return name, page_width, page_height
    raise InputError(
        f"a board of {width * 1000:.0f} x {height * 1000:.0f} mm does not fit on {name} with its margins. "
        "Use a smaller --square, fewer squares or larger --paper."
    )


def draw_page(board: "Board", width: float, height: float) -> "Figure":
    """A page whose coordinates are the board's, in metres."""
    from matplotlib.figure import Figure
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline
    from matplotlib.transforms import Affine2D

    figure = Figure(figsize=(width / INCH, height / INCH))
    page = figure.add_axes((0, 0, 1, 1), xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2))
    page.set_axis_off()
    unit = Outline.unit_rectangle()
    squares = (unit.transformed(Affine2D().scale(side).translate(x, y)) for x, y, side in board.ink())
    # One outline, or a viewer draws hairlines between a marker's cells.
    page.add_artist(PathPatch(Outline.make_compound_path(*squares), color="black", linewidth=0, snap=False))
    top = height / 2 - 0.008
    page.plot([-RULER, 0], [-top, -top], "|-", color="0.4", linewidth=0.6)
    page.text(0.004, -top, "100 mm when printed at actual size", size=7, color="0.4", va="center")
    caption = f"{board.flags}      origin in the middle, x →, y ↑"
    page.text(0, top, caption, size=7, color="0.4", ha="center", va="center")
    return figure


def main(
    chessboard: options.ChessboardOption = None,
    charuco: options.CharucoOption = None,
    square: options.SquareOption = None,
    marker: options.MarkerOption = None,
    dictionary: options.DictionaryOption = options.DEFAULT_DICTIONARY,
    paper: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A4 to A0, or letter (default: the smallest that fits)."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The PDF. An earlier file is kept.")] = Path(
        "board.pdf"
    ),
) -> None:
    """Write a ChArUco board or a chessboard as a PDF at true scale. The default is a 5x7 ChArUco for A4.

    \b
    Example:
      python -m calibration.board --chessboard 9x6 --square 0.025 --out board.pdf
    """
    from calibration.boards.patterns import board_from_options
    from calibration.common.saving import encode_figure, write_keeping_earlier

    if out.suffix.lower() != ".pdf":
        raise InputError(f"--out {out} must end in .pdf: only a PDF keeps the board's true scale.")
    if chessboard is None and charuco is None:
        charuco = "5x7"
    if square is None:
        square = 0.025 if chessboard else 0.035
    board = board_from_options(chessboard, charuco, square, marker, dictionary)
    name, width, height = choose_paper(board, paper)
    write_keeping_earlier({out: encode_figure(draw_page(board, width, height), "pdf")})
    say(f"Print on {name} at actual size, check the 100 mm line, and glue the sheet to something flat.")
    print(f"{out}: {board.flags}")


if __name__ == "__main__":
    run_command(main)
