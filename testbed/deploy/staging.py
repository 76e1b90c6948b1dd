"""Puts on a host all that a process needs, beside what is running there and without disturbing it."""

import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import msgspec

from testbed.deploy.fleet import Member, Setup
from testbed.deploy.link import Files, size
from testbed.deploy.needs import (
    Facts,
    device_needs,
    installed_here,
    lacks_torch,
    obstacle,
    uses_system_packages,
)
from testbed.deploy.ros_checks import check_ros
from testbed.deploy.steward.seals import SEAL, checksum
from testbed.deploy.wheelhouse import Wheelhouse, short_hash
from testbed.errors import LabError
from testbed.lab.process_startup import FILE_NAME
from testbed.lab.process_table import KEY_NAME, Process
from testbed.lab.release import name_of, read_code

UNPACKED = 5  # disk needed for a wheel and its contents, as a multiple of its size


def unwritable(facts: Facts) -> str | None:
    """The fix for an install folder that cannot be written."""
    return None if facts.writable else f"{facts.root} cannot be written. Name another as `ssh.root`."


def venv_name(wheelhouse: Wheelhouse, facts: Facts) -> str:
    """It follows from all that goes into the venv."""
    return short_hash(wheelhouse.name, facts.executable, facts.package_folders)


class Stager:
    """Stages one deploy. Processes that share a host and an install folder share their uploads."""

    def __init__(self, processes: list[Process]) -> None:
        self._processes = {process.name: process for process in processes}
        self._code = read_code()
        self._release = name_of(self._code)
        self._turns: dict[object, threading.Lock] = {}
        self._made: dict[object, bool] = {}  # for each folder that is now sound, whether we made it

    def stage(self, member: Member) -> Setup:
        """Upload what its host lacks, and give the setup that is then ready to start."""
        process, facts = self._processes[member.name], member.facts()
        if problem := unwritable(facts):
            raise LabError(problem)
        check_ros(member, facts)
        venv = self._venv(member, facts)
        self._put(member, facts, "release", self._release, self._code)
        own: dict[str, Path | bytes] = {
            FILE_NAME: msgspec.json.encode(process.configuration),
            KEY_NAME: process.key_file,
            **process.files,
        }
        self._put(member, facts, "configuration", process.configuration.digest, own)
        python = facts.executable if venv else sys.executable
        environment = facts.environment if member.host else None
        digest = process.configuration.digest
        return Setup(self._release, digest, process.module, python, venv, environment=environment)

    def _put(self, member: Member, facts: Facts, kind: str, name: str, files: Files) -> None:
        def upload(folder: str) -> None:
            checksums = {
                path: hashlib.sha256(content).hexdigest() if isinstance(content, bytes) else checksum(content)
                for path, content in files.items()
            }
            _check_room(facts, _total(files))
            if member.host:
                member.tell(f"uploading {kind} {name} ({_readable(_total(files))})")
            member.link.call("put", files, folder=folder, checksums=checksums)

        self._provide(member, facts, f"{kind}s/{name}", upload)

    def _venv(self, member: Member, facts: Facts) -> str | None:
        """The name of its venv, or None where this Python serves."""
        lab, device = member.lab, member.device
        if device is None or (member.host is None and installed_here(lab, member.name)):
            return None
        if member.host and (problem := obstacle(facts)):
            raise LabError(problem)
        if uses_system_packages(lab, device) and (warning := lacks_torch(device, facts)):
            member.tell(f"warning: {warning}")
        wheelhouse = Wheelhouse(device_needs(lab, member.name, facts), facts)
        name = venv_name(wheelhouse, facts)

        def build(folder: str) -> None:
            wheels = {wheel.name: wheel for wheel in wheelhouse.wheels(member.tell)}
            _check_room(facts, UNPACKED * _total(wheels))
            member.tell(f"building venv {name} from {len(wheels)} wheels ({_readable(_total(wheels))})")
            member.link.call("build_venv", wheels, folder=folder, sees=facts.package_folders)

        self._provide(member, facts, f"venvs/{name}", build)
        return name

    def _provide(self, member: Member, facts: Facts, folder: str, make: Callable[[str], None]) -> None:
        """Make the folder, unless it is there and sound."""
        port = member.lab.ssh(member.name).port if member.host else None
        place = member.host, port, facts.root, folder
        with self._turns.setdefault(place, threading.Lock()):
            if place not in self._made:
                found = member.link.call("inspect", folder=folder)
                if found["damaged"] not in (None, SEAL):  # the first release sealed nothing
                    member.tell(f"{folder}/{found['damaged']} is damaged, so that folder is made anew")
                if wanting := bool(found["damaged"]) or not found["present"]:
                    make(folder)
                self._made[place] = wanting
        if self._made[place]:
            member.made.add(folder)


def _total(files: Files) -> int:
    return sum(map(size, files.values()))


def _readable(count: int) -> str:
    return f"{count / 1e6:.0f} MB" if count >= 1e6 else f"{count / 1e3:.0f} kB"


def _check_room(facts: Facts, needed: int) -> None:
    if facts.free < needed:
        raise LabError(
            f"{facts.root} has {_readable(facts.free)} free and needs {_readable(needed)}. Make room there."
        )
