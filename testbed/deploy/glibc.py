"""Which glibc a wheel really needs. Its name may promise less: pyrealsense2's for aarch64 do."""

import re
import zipfile
from pathlib import Path

BLOCK = 1 << 22
_VERSION = re.compile(rb"\0GLIBC_2\.(\d+)(?:\.\d+)?(?=\0)")
_OVERLAP = 32  # longer than any such name


def needed_minor(wheel: Path) -> int:
    """The N of the newest GLIBC_2.N that its libraries name, or 0."""
    newest = 0
    with zipfile.ZipFile(wheel) as archive:
        for name in filter(re.compile(r"\.so(\.\d+)*$").search, archive.namelist()):
            with archive.open(name) as library:
                tail = b""
                while block := library.read(BLOCK):
                    newest = max([newest, *map(int, _VERSION.findall(tail + block))])
                    tail = block[-_OVERLAP:]
    return newest
