"""A release: the code that agents run, named by its content."""

import hashlib
from functools import cache
from pathlib import Path

PACKAGES = ("smc", "testbed", "devices")


@cache
def source_files() -> dict[str, Path]:
    """The release's files, by their path inside it."""
    root = Path(__file__).resolve().parents[2]
    files = (file for package in PACKAGES for file in (root / package).rglob("*.py"))
    return {file.relative_to(root).as_posix(): file for file in sorted(files)}


@cache
def release_name() -> str:
    """The name of the release that this process was started from."""
    return name_of(read_code())


def read_code() -> dict[str, bytes]:
    """The release's files as they are now."""
    return {name: file.read_bytes() for name, file in source_files().items()}


def name_of(code: dict[str, bytes]) -> str:
    """The name of the release that these files make."""
    digest = hashlib.sha256()
    for name, content in code.items():
        digest.update(name.encode() + b"\0" + content + b"\0")
    return digest.hexdigest()[:12]
