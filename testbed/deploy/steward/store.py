"""An install folder's releases, configurations and venvs. Each is named by its content and appears whole."""

import fcntl
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from testbed.deploy.steward.environment import site_file
from testbed.deploy.steward.seals import CHUNK, checksum, damage, seal

SHELVES = ("releases", "configurations", "venvs")


class Refusal(Exception):
    """The host cannot do what was asked; the message goes to the user."""


@contextmanager
def alone(root: Path) -> Iterator[None]:
    """Devices that are one computer share an install folder."""
    with (root / "store.lock").open("wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


class Store:
    """Folders are named from the root, as in `releases/0123456789ab`. Uploads are read from `source`."""

    def __init__(self, root: Path, source: IO[bytes]) -> None:
        self._root, self._source = root, source

    def inspect(self, folder: str, mend: bool = True) -> dict[str, object]:
        """Whether the folder is there, and a file in it that is damaged."""
        path = self._root / folder
        if not path.exists():
            return {"present": False, "damaged": None}
        lost = folder.startswith("venvs/") and not (path / "bin/python").exists()
        return {"present": True, "damaged": "bin/python" if lost else damage(path, mend)}

    def put(self, folder: str, checksums: dict[str, str], sizes: dict[str, int]) -> None:
        """Receive a folder."""
        with self._draft() as draft:
            self._receive(draft / "new", sizes)
            if any(checksum(draft / "new" / name) != known for name, known in checksums.items()):
                raise Refusal("files changed while they were being sent. Deploy again.")
            self._publish(draft, folder)

    def build_venv(self, folder: str, sees: list[str], sizes: dict[str, int]) -> None:
        """Receive a wheelhouse and install exactly its wheels, with the pip that is among them."""
        import subprocess
        import venv

        with self._draft() as draft:
            self._receive(draft, sizes)
            pip = next(name for name in sizes if name.startswith("pip-"))
            venv.create(draft / "new", symlinks=True)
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
            packages = next(draft.glob("new/lib/*/site-packages"))
            (packages / "zz_host_packages.pth").write_text(site_file(sees), encoding="ascii")
            os.sync()
            self._publish(draft, folder)

    def prune(self, used: set[str]) -> None:
        """Remove every other folder, and the drafts of stewards that died."""
        import shutil

        with self._draft() as draft, alone(self._root):
            for shelf in SHELVES:
                for folder in list(self._root.glob(f"{shelf}/*")):
                    if f"{shelf}/{folder.name}" not in used:
                        folder.rename(draft / f"{shelf}-{folder.name}")
            for left in self._root.glob("drafts/[0-9]*-*"):
                if not _alive(int(left.name.partition("-")[0])):
                    shutil.rmtree(left, ignore_errors=True)
            for left in self._root.glob("claims/[0-9]*.json"):
                if not _alive(int(left.stem)):
                    left.unlink(missing_ok=True)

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
        seal(draft / "new")
        with alone(self._root):
            if self.inspect(folder) != {"present": True, "damaged": None}:
                (self._root / folder).parent.mkdir(exist_ok=True, mode=0o700)
                with suppress(FileNotFoundError):
                    (self._root / folder).rename(draft / "damaged")
                (draft / "new").rename(self._root / folder)

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        import tempfile

        (self._root / "drafts").mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f"{os.getpid()}-", dir=self._root / "drafts") as name:
            yield Path(name)


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True
