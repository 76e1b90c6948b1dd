"""The emergency stop's latch: a file in the lab's folder. No run starts while it exists.

Only the standard library is imported, so that the latch is set before anything else can fail or take time.
"""

import getpass
import os
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path

STATE_NAME = ".testbed"
INVENTORY_NAME = "inventory.yaml"


def whoami() -> str:
    """The user of this process, for messages."""
    try:
        return getpass.getuser()
    except (ImportError, KeyError, OSError):
        return "a user with no name"


def signature(via: str) -> str:
    """Who stops the lab, how and when."""
    return f"{whoami()} with {via} at {datetime.now():%H:%M:%S}"


def _latch(folder: Path) -> Path:
    return folder / STATE_NAME / "estop"


def engaged(folder: Path) -> str | None:
    """Who stopped the lab in this folder and when, if it is still stopped."""
    try:
        who = _latch(folder).read_text(encoding="utf-8", errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        who = ""
    return who or "someone whose name could not be kept"


def set_latch(folder: Path, who: str) -> None:
    """Refuse runs until `release`."""
    _latch(folder).parent.mkdir(exist_ok=True)
    _latch(folder).touch()
    with suppress(OSError):  # an empty file latches too
        _latch(folder).write_text(who, encoding="utf-8")


def release(folder: Path) -> None:
    """Allow runs again. No car moves until one is started."""
    _latch(folder).unlink(missing_ok=True)


def labs_around(here: Path, *, or_latched: bool = False) -> list[Path]:
    """The labs that a folder lies in: the nearest with an inventory, and any on the way that has run."""
    labs: list[Path] = []
    for folder in (here, *here.parents):
        if os.path.exists(folder / INVENTORY_NAME):  # noqa: PTH110 - pathlib raises for a closed folder
            return [*labs, folder]
        with suppress(OSError):
            if any(entry.is_dir() or or_latched for entry in (folder / STATE_NAME).iterdir()):
                labs.append(folder)
    return labs


def lab_named(named: Path) -> Path | None:
    """The folder of the lab that this is the inventory or the folder of, however broken that inventory is."""
    with suppress(OSError):
        if named.is_dir():
            known = named in labs_around(named) or any(map(_is_inventory, named.glob("*.y*ml")))
            return named if known else None
        if _is_inventory(named):
            return named.parent
    return None


def _is_inventory(file: Path) -> bool:
    has_run = any(
        state.name.rpartition("-")[0] == file.stem for state in (file.parent / STATE_NAME).glob("*-*")
    )
    return file.is_file() and (
        has_run or file.name == INVENTORY_NAME or bool(re.search(rb"(?m)^devices *:", _head(file)))
    )


def _head(file: Path) -> bytes:
    with suppress(OSError), file.open("rb") as stream:
        return stream.read(100_000)
    return b""
