"""Command-line options that several calibration commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_DICTIONARY = "6X6_250"

ChessboardOption = Annotated[
    str | None, typer.Option(metavar="9x6", help="A chessboard, by its inner corners across and down.")
]
CharucoOption = Annotated[
    str | None, typer.Option(metavar="5x7", help="A ChArUco board, by its squares across and down.")
]
SquareOption = Annotated[float | None, typer.Option(metavar="M", help="The side of a square, in metres.")]
MarkerOption = Annotated[
    float | None, typer.Option(metavar="M", help="The side of a ChArUco marker (default: half a square).")
]
DictionaryOption = Annotated[str, typer.Option(metavar="NAME", help="The ChArUco markers' dictionary.")]
OutOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Where to write (default: in calibrations/). An earlier file is kept."),
]
