"""What a host is and has. Nothing here changes it."""

import grp
import importlib.util
import os
import platform
import shutil
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

USB = Path("/sys/bus/usb/devices")


def describe(root: Path, modules: list[str]) -> dict[str, Any]:
    """Its Python and disk, and the version of each of `modules` that it has ("" if none is on record)."""
    nearest = next(folder for folder in (root, *root.parents) if os.access(folder, os.F_OK))
    library, version = platform.libc_ver()
    return {
        "python": platform.python_version(),
        "executable": sys.executable,
        "system": platform.system(),
        "machine": platform.machine(),
        "bits": sys.maxsize.bit_length() + 1,
        "glibc": version if library == "glibc" else "",
        "venv": importlib.util.find_spec("venv") is not None,
        "root": str(root),
        "writable": nearest.is_dir() and os.access(nearest, os.W_OK),
        "free": shutil.disk_usage(nearest).free,
        "modules": {name: _version(name) for name in modules if importlib.util.find_spec(name)},
    }


def _version(name: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # built from source, as a Jetson's pyrealsense2 often is
        return ""


def reach(host: str, port: int) -> str | None:
    """Why this host cannot connect there, or None if it can."""
    try:
        socket.create_connection((host, port), timeout=3).close()
    except OSError as error:
        return str(error.strerror or error)
    return None


def serial_port(path: str) -> dict[str, Any] | None:
    """Whether the port may be opened and which group owns it, or None if there is no such port."""
    try:
        owner = Path(path).stat().st_gid
    except OSError:
        return None
    group = "dialout"
    with suppress(KeyError):
        group = grp.getgrgid(owner).gr_name if owner else group
    return {"usable": os.access(path, os.R_OK | os.W_OK), "group": group}


def cameras(usb: Path = USB) -> list[float]:
    """The link speed, in Mbit/s, of each RealSense on USB. This needs no SDK and leaves the camera free."""
    speeds = []
    for product in usb.glob("*/product"):
        with suppress(OSError, ValueError):
            if "RealSense" in product.read_text(errors="replace"):
                speeds.append(float(product.with_name("speed").read_text()))
    return speeds
