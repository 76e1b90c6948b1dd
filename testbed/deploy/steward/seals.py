"""Tells whether a folder is still as it was installed, without reading all of it each time.

A seal lists each file's checksum, with its size and change time. A file is read again if those differ, and
every file is after a reboot, since a power cut can damage one and leave its times alone.
"""

import json
import marshal
import os
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import MAGIC_NUMBER
from pathlib import Path

SEAL = ".seal.json"
CHUNK = 1 << 18
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

Entries = dict[str, list[str]]  # by path: the stamp, and the checksum


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    import hashlib

    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(CHUNK):
            digest.update(chunk)
    return digest.hexdigest()


def replace_file(path: Path, text: str) -> None:
    """Write a file so that even a power cut leaves either the old one or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def seal(folder: Path) -> None:
    """Record the folder as it is."""
    _write(folder, {name: [stamp, _content(folder / name)] for name, stamp in _stamps(folder)})


def damage(folder: Path, mend: bool) -> str | None:
    """The first file that is not as sealed. With `mend`, doubtful bytecode is deleted and does not count."""
    try:
        record = json.loads((folder / SEAL).read_bytes())
        same_boot, sealed = record["boot"] == _boot(), dict(record["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return SEAL
    stamps, sound = dict(_stamps(folder)), Entries()
    if missing := [name for name in sealed if name not in stamps and not _is_cache(name)]:
        return str(missing[0])
    for name, stamp in stamps.items():
        known = sealed.get(name)
        if known and same_boot and known[0] == stamp:
            sound[name] = known
        elif known and known[1] == _content(folder / name):
            sound[name] = [stamp, known[1]]
        elif not _is_cache(name):
            if known:
                return name
        elif not known and same_boot and _loads(folder / name):
            sound[name] = [stamp, _content(folder / name)]
        elif mend:
            (folder / name).unlink(missing_ok=True)
        elif not _loads(folder / name):
            return name
    if mend and (sound != sealed or not same_boot):
        with suppress(OSError):  # on a full disk, the next look only takes longer
            _write(folder, sound)
    return None


def _write(folder: Path, files: Entries) -> None:
    replace_file(folder / SEAL, json.dumps({"version": 1, "boot": _boot(), "files": files}))


def _boot() -> str:
    return BOOT_ID.read_text(encoding="ascii") if BOOT_ID.exists() else ""


def _stamps(folder: Path | str, prefix: str = "") -> Iterator[tuple[str, str]]:
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _stamps(entry.path, f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):  # Python is writing its bytecode
                    found = entry.stat(follow_symlinks=False)
                    yield prefix + entry.name, f"{found.st_size} {found.st_ctime_ns}"


def _content(path: Path) -> str:
    try:
        return str(path.readlink()) if path.is_symlink() else checksum(path)
    except OSError:
        return "unreadable"


def _is_cache(name: str) -> bool:
    return name.endswith(".pyc") and "__pycache__/" in name


def _loads(path: Path) -> bool:
    """Python replaces bytecode whose header is bad, but dies on a good header with a bad body."""
    try:
        content = path.read_bytes()
        if content.startswith(MAGIC_NUMBER):
            marshal.loads(content[16:])
    except (OSError, EOFError, ValueError, TypeError, SystemError):
        return False
    return True
