"""Downloads, once, the wheels for a host's architecture and Python, so that the host needs no index."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from email.parser import BytesHeaderParser
from pathlib import Path

import msgspec
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from testbed.deploy.glibc import needed_minor
from testbed.deploy.needs import Facts, Needs
from testbed.deploy.steward.seals import checksum
from testbed.errors import LabError

ROUNDS = 25  # of going back by one version of whatever needs a newer glibc


def cache_folder() -> Path:
    """Where downloads are kept, for all of this user's labs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smc-testbed"


def short_hash(*parts: object) -> str:
    """A name for whatever these values describe."""
    return hashlib.sha256(msgspec.json.encode(parts, order="sorted")).hexdigest()[:12]


class Wheelhouse:
    """The wheels that meet `needs` on a host like this one."""

    def __init__(self, needs: Needs, facts: Facts) -> None:
        self._needs, self._facts = needs, facts
        self._python = ".".join(facts.python.split(".")[:2])
        self._glibc = int(facts.glibc.split(".")[1]) if facts.glibc else None  # None on a Mac's virtual lab
        content = short_hash(needs.requirements, list(map(checksum, needs.wheels)), needs.kept, facts.glibc)
        self._minors: dict[str, int] = {}
        self.name = f"{facts.machine}-{self._python}-{content}"

    def wheels(self, tell: Callable[[str], None]) -> list[Path]:
        """Its files, from the cache if they are there."""
        folder = cache_folder() / "wheelhouses" / self.name
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (folder.parent / f"{self.name}.lock").open("wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if folder.exists() and not self._serves(folder):
                shutil.rmtree(folder)
            if not folder.exists():
                tell(f"downloading wheels for Python {self._python} on {self._facts.machine}")
                with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
                    self._build(Path(draft), tell).rename(folder)
        return sorted(folder.glob("*.whl"))

    def _serves(self, folder: Path) -> bool:
        """A cached one may be damaged, or from before wheels were looked into."""
        try:
            return any(folder.glob("pip-*.whl")) and not self._too_new(folder)
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return False

    def _too_new(self, folder: Path) -> dict[Path, int]:
        """The wheels that the host could not load, with the glibc that each needs."""
        for wheel in folder.glob("*.whl"):
            if wheel.name not in self._minors:
                self._minors[wheel.name] = needed_minor(wheel)
        minors = {wheel: self._minors[wheel.name] for wheel in folder.glob("*.whl")}
        return {wheel: minor for wheel, minor in minors.items() if self._glibc and minor > self._glibc}

    def _build(self, draft: Path, tell: Callable[[str], None]) -> Path:
        """Pip judges a dependency's marker by this machine, so what only the host needs is asked for anew."""
        stand_ins = [_stand_in(draft, name, version) for name, version in self._needs.kept.items()]
        own = (Requirement(text) for text in self._needs.requirements)
        wanted = ["pip", *filter(None, map(self._on_host, own)), *map(str, [*self._needs.wheels, *stand_ins])]
        folder, ruled_out, unfit = draft / "wheels", list[str](), ""
        self._minors.clear()
        while True:
            shutil.rmtree(folder, ignore_errors=True)
            (draft / "ruled-out.txt").write_text("\n".join(ruled_out), encoding="utf-8")
            self._download([*wanted, "--constraint", str(draft / "ruled-out.txt")], folder, unfit)
            too_new = self._too_new(folder)
            for wheel, minor in too_new.items():
                name, version = wheel.name.split("-")[:2]
                unfit = f"{name} {version} needs glibc 2.{minor}, and the device has {self._facts.glibc}"
                if len(ruled_out) >= ROUNDS or wheel.name in (one.name for one in self._needs.wheels):
                    raise LabError(_no_fit(unfit))
                tell(f"{unfit}; trying an older one")
                ruled_out.append(f"{name}!={version}")
            missed = self._missed(list(folder.glob("*.whl"))) - set(wanted)
            if not missed and not too_new:
                break
            wanted += sorted(missed)
        for stand_in in stand_ins:
            (folder / stand_in.name).unlink()
        return folder

    def _download(self, wanted: list[str], folder: Path, unfit: str) -> None:
        machine, newest = self._facts.machine, self._glibc or 0
        platforms = [*(f"manylinux_2_{minor}" for minor in range(newest, 4, -1)), "manylinux2014", "linux"]
        command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:", "--retries=1"]
        command += ["--disable-pip-version-check", f"--python-version={self._facts.python}"]
        command += [f"--platform={platform}_{machine}" for platform in platforms if self._glibc]
        done = subprocess.run(
            [*command, "--dest", folder, *wanted], stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        if done.returncode and unfit:
            raise LabError(_no_fit(unfit))
        if done.returncode:
            lines = done.stderr.splitlines()
            errors = [line for line in lines if line.startswith("ERROR")] or lines
            raise LabError(
                f"found no wheels for Python {self._python} on {machine}. The hub needs pip and, this once, "
                "a package index. What has no wheel there must be named in `packages` as a .whl file; "
                "pyrealsense2 may be built on the device instead. Pip said:\n"
                + "\n".join(f"    {line[:300]}" for line in errors[-4:])
            )

    def _missed(self, wheels: list[Path]) -> set[str]:
        have = {canonicalize_name(wheel.name.partition("-")[0]) for wheel in wheels}
        needed = (need for wheel in wheels for need in _dependencies(wheel))
        absent = (need for need in needed if canonicalize_name(need.name) not in have)
        return set(filter(None, map(self._on_host, absent)))

    def _on_host(self, need: Requirement) -> str | None:
        """The requirement without its marker, or None if the marker rules the host out."""
        host = {
            "python_version": self._python,
            "python_full_version": self._facts.python,
            "platform_machine": self._facts.machine,
            "platform_system": self._facts.system,
            "sys_platform": self._facts.system.lower(),
            "extra": "",
        }
        if need.marker and not need.marker.evaluate(host):
            return None
        need.marker = None
        return str(need)


def _no_fit(unfit: str) -> str:
    return (
        f"{unfit}; no wheel of it that would load there was found. Build it on the device, or upgrade the "
        "device's system. A Jetson needs JetPack 6: see docs/deploy.md."
    )


def _dependencies(wheel: Path) -> list[Requirement]:
    with zipfile.ZipFile(wheel) as archive:
        name = min((name for name in archive.namelist() if name.endswith(".dist-info/METADATA")), key=len)
        headers = BytesHeaderParser().parsebytes(archive.read(name))
    return [Requirement(text) for text in headers.get_all("Requires-Dist", [])]


def _stand_in(folder: Path, name: str, version: str) -> Path:
    """An empty wheel for a package that the host has, as pip has no other way to leave one out."""
    return write_wheel(folder, name, version or "9999")


def write_wheel(folder: Path, name: str, version: str, headers: str = "") -> Path:
    """A wheel with nothing but metadata."""
    path, info = folder / f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{headers}"
        )
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
    return path
