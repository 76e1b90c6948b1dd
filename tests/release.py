"""The first release's code, from git, to run beside today's."""

import io
import subprocess
import tarfile
from pathlib import Path

RELEASE = "d0526a4"


def unpack_release(folder: Path) -> Path:
    """Put its files into the folder. A Python that is started there runs the release."""
    command = ["git", "-C", str(Path(__file__).parent.parent), "archive", RELEASE]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        raise LookupError(f"git has no commit {RELEASE} here; clone the project with its history.")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder
