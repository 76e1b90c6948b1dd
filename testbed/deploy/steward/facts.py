"""What a host is and has. Nothing here changes it."""

import grp
import importlib.util
import os
import socket
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed.deploy.steward.environment import expand, own_packages

USB = Path("/sys/bus/usb/devices")


def describe(
    root: Path, modules: Collection[str], sought: Collection[str] = (), typed: dict[str, str] | None = None
) -> dict[str, Any]:
    """Its Python and disk, and what an agent with the variables `typed` would find of `modules`."""
    nearest = next(folder for folder in (root, *root.parents) if os.access(folder, os.F_OK))
    system, disk, variables, glibc = os.uname(), os.statvfs(nearest), expand(typed or {}), ""
    with suppress(OSError, ValueError):
        glibc = (os.confstr("CS_GNU_LIBC_VERSION") or "").partition("glibc ")[2]
    folders, versions = own_packages(modules, variables, sought)
    return {
        "python": "{}.{}.{}".format(*sys.version_info),
        "executable": sys.executable,
        "system": system.sysname,
        "machine": system.machine,
        "bits": sys.maxsize.bit_length() + 1,
        "glibc": glibc,
        "venv": importlib.util.find_spec("venv") is not None,
        "root": str(root),
        "writable": nearest.is_dir() and os.access(nearest, os.W_OK),
        "free": disk.f_bavail * disk.f_frsize,
        "modules": versions,
        "package_folders": folders,
        "environment": variables,
    }


def reach(host: str, port: int) -> str | None:
    """Why this host cannot connect there, or None if it can."""
    try:
        socket.create_connection((host, port), timeout=3).close()
    except OSError as error:
        return str(error.strerror or error)
    return None


def knock(host: str, port: int, question: str, answer: str) -> bool:
    """Whether a datagram gets there and its answer back. Wi-Fi loses some, so it is sent many times."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as door:
        address = socket.gethostbyname(host), port
        door.settimeout(0.1)
        for _ in range(15):
            door.sendto(question.encode(), address)
            with suppress(socket.timeout):
                if door.recv(64) == answer.encode():
                    return True
    return False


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


def uarts(dev: Path = Path("/dev")) -> list[str]:
    """The serial ports that it does have."""
    kinds = ("ttyAMA*", "ttyTHS*", "ttyUSB*", "ttyACM*")
    return sorted(str(port) for kind in kinds for port in dev.glob(kind))


def cameras(usb: Path = USB) -> list[float]:
    """The link speed, in Mbit/s, of each RealSense on USB. This needs no SDK and leaves the camera free."""
    speeds = []
    for product in usb.glob("*/product"):
        with suppress(OSError, ValueError):
            if "RealSense" in product.read_text(errors="replace"):
                speeds.append(float(product.with_name("speed").read_text()))
    return speeds
