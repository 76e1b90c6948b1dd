"""An install folder's releases, configurations and venvs. Each is named by its content and appears whole."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

SHELVES = ("releases", "configurations", "venvs")
CHUNK = 1 << 18


class Refusal(Exception):
    """The host cannot do what was asked; the message goes to the user."""


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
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


class Store:
    """Folders are named from the root, as in `releases/0123456789ab`. Uploads are read from `source`."""

    def __init__(self, root: Path, source: IO[bytes]) -> None:
        self._root, self._source = root, source

    def holds(self, folder: str, checksums: dict[str, str]) -> bool:
        """Whether the folder has these files, unaltered."""
        try:
            return all(checksum(self._root / folder / name) == known for name, known in checksums.items())
        except OSError:
            return False

    def has_venv(self, folder: str) -> bool:
        """Whether this venv was built, and its interpreter is still there."""
        return (self._root / folder / "bin" / "python").exists()

    def put(self, folder: str, checksums: dict[str, str], sizes: dict[str, int]) -> None:
        """Receive a folder."""
        with self._draft() as draft:
            self._receive(draft / "new", sizes)
            if not self.holds(str(draft / "new"), checksums):
                raise Refusal("files changed while they were being sent. Deploy again.")
            with self._alone():
                if not self.holds(folder, checksums):
                    self._publish(draft, folder)

    def build_venv(self, folder: str, system_packages: bool, sizes: dict[str, int]) -> None:
        """Receive a wheelhouse and install exactly its wheels, with the pip that is among them."""
        import venv

        with self._draft() as draft:
            self._receive(draft, sizes)
            pip = next(name for name in sizes if name.startswith("pip-"))
            venv.create(draft / "new", system_site_packages=system_packages, symlinks=True)
            install = "install --isolated --no-index --no-deps --ignore-installed --no-compile --no-cache-dir"
            done = subprocess.run(
                [draft / "new/bin/python", f"{pip}/pip", *install.split(), *(sizes.keys() - {pip})],
                cwd=draft,
                env={**os.environ, "PIP_CONFIG_FILE": os.devnull},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
            )
            if done.returncode:
                raise Refusal(
                    f"pip could not install the wheels for {sys.executable}:\n{done.stderr[-1500:]}"
                )
            os.sync()
            with self._alone():
                if not self.has_venv(folder):
                    self._publish(draft, folder)

    def prune(self, used: set[str]) -> None:
        """Remove every other folder, and the drafts of stewards that died."""
        with self._draft() as draft, self._alone():
            for shelf in SHELVES:
                for folder in list(self._root.glob(f"{shelf}/*")):
                    if f"{shelf}/{folder.name}" not in used:
                        folder.rename(draft / f"{shelf}-{folder.name}")
            for left in self._root.glob("drafts/[0-9]*-*"):
                if not _alive(int(left.name.partition("-")[0])):
                    shutil.rmtree(left, ignore_errors=True)

    def _receive(self, folder: Path, sizes: dict[str, int]) -> None:
        for name, size in sizes.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with os.fdopen(os.open(folder / name, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                while size:
                    if not (chunk := self._source.read(min(size, CHUNK))):
                        raise EOFError
                    size -= file.write(chunk)
                file.flush()
                os.fsync(file.fileno())

    def _publish(self, draft: Path, folder: str) -> None:
        (self._root / folder).parent.mkdir(exist_ok=True, mode=0o700)
        with suppress(FileNotFoundError):
            (self._root / folder).rename(draft / "damaged")
        (draft / "new").rename(self._root / folder)

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        (self._root / "drafts").mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f"{os.getpid()}-", dir=self._root / "drafts") as name:
            yield Path(name)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Devices that are one computer share a store."""
        with (self._root / "store.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True
