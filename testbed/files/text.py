"""Bytes to text, whichever editor or spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from testbed.errors import InputError

MAX_BYTES = 512_000_000

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ZERO_BYTES = {  # which of every four bytes are zero in text that is mostly ASCII
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 65536
_FENCED = re.compile(r"\s*```\w*\n(.*\n)```\s*", re.DOTALL)  # as pasted from a web page


def read_text(path: str | Path, max_bytes: int = MAX_BYTES) -> str:
    """A file's text, with no byte-order mark and with "\\n" between lines."""
    raw = _read_bytes(Path(path), max_bytes)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: is a workbook or an archive, not text; save it as CSV or plain text.")
    try:
        text = _decode(raw)
    except UnicodeError as error:
        raise InputError(f"{path}: is damaged or not text ({error}); save it again as UTF-8.") from None
    if "\x00" in text or _CONTROL.search(text, 0, _SAMPLE):
        raise InputError(f"{path}: is a binary file, not text; check the name, or save it again as UTF-8.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if fenced := _FENCED.fullmatch(text):
        return "\n" * text.count("\n", 0, fenced.start(1)) + fenced[1]
    return text


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    if "\x00" in str(path):
        raise InputError(f"{str(path)!r}: is not a file name.")
    try:
        with path.open("rb") as file:
            oversize = path.stat().st_size > max_bytes
            raw = b"" if oversize else file.read(max_bytes + 1)  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder; name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if oversize or len(raw) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes / 1e6:g} MB for this kind of file.")
    return raw


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    quarters = (raw[start:_SAMPLE:4] for start in range(4))
    a, b, c, d = (3 * quarter.count(0) > len(quarter) for quarter in quarters)
    try:
        return raw.decode(_ZERO_BYTES.get((a, b, c, d), "utf-8"))
    except UnicodeDecodeError:
        # Nothing in a file says which code page it is in; numbers and keys are the same in all of them.
        return raw.decode("cp1252", errors="replace")
