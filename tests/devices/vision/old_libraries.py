"""Running Python with older releases of a package, installed once into a folder of their own."""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT

# The oldest that a device may have; that OpenCV was built against numpy 1.
OLD_OPENCV = ("opencv-python-headless==4.8.0.76", "numpy==1.26.4")
OLD_SDK = ("pyrealsense2==2.54.1.5216",)


def installed(pins):
    """The folder that holds these requirements."""
    name = hashlib.sha256(repr((pins, sys.version_info[:2])).encode()).hexdigest()[:16]
    folder = Path.home() / ".cache" / "smc-testbed" / f"old-libraries-{name}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            flags = ["-q", "--no-deps", "--no-compile", "--only-binary=:all:", "--target", f"{scratch}/new"]
            subprocess.run([sys.executable, "-m", "pip", "install", *flags, *pins], check=True)
            if not folder.exists():  # another worker may have been quicker
                Path(scratch, "new").rename(folder)
    return folder


def run_with(pins, *arguments, first=()):
    """The output of this Python, with the folders `first` and then the pinned packages ahead of its own."""
    path = os.pathsep.join(map(str, [*first, *([installed(pins)] if pins else []), ROOT]))
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
