"""For `fab doctor`: imports each of a device's packages as its agent would."""

from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

import msgspec
from packaging.requirements import Requirement

from testbed.deploy.findings import Finding
from testbed.deploy.fleet import Member
from testbed.deploy.needs import SYSTEM_MODULES, Facts, device_needs
from testbed.deploy.staging import venv_name
from testbed.deploy.steward.seals import SEAL
from testbed.deploy.steward.service import folders_of
from testbed.deploy.wheelhouse import Wheelhouse

# What agents import of each package. A lab's own packages are looked up on the device.
MODULES = {name: name for name in (*SYSTEM_MODULES, "msgspec", "onnx", "ruamel.yaml", "supervisor")} | {
    "opencv-python-headless": "cv2",
    "pyserial": "serial",
    "pyzmq": "zmq",
    "ultralytics-opencv-headless": "ultralytics",
}


def damage_findings(member: Member) -> Iterator[Finding]:
    """Whether what it would start from is as it was installed."""
    for folder in folders_of(msgspec.to_builtins(member.state.current)) if member.state.current else ():
        found = member.link.call("inspect", folder=folder, mend=False)
        if not found["present"]:
            yield Finding("problem", f"{folder} is missing. Run `fab deploy`, which makes it anew.")
        elif found["damaged"] not in (None, SEAL):
            yield Finding("problem", f"{folder}/{found['damaged']} is damaged. Run `fab deploy` to mend it.")


def import_findings(member: Member, facts: Facts) -> Iterator[Finding]:
    """In its venv; or, until that is built, the host's own builds as the venv will see them."""
    needs, current = device_needs(member.lab, member.name, facts), member.state.current
    venv = f"venvs/{venv_name(Wheelhouse(needs, facts), facts)}"
    wanted = [one for one in map(Requirement, needs.requirements) if one.marker is None]
    packages = sorted({*(one.name for one in wanted), *(one.name.partition("-")[0] for one in needs.wheels)})
    if member.link.call("inspect", folder=venv, mend=False)["present"]:
        python, folders = str(PurePosixPath(facts.root, venv, "bin/python")), []
    else:
        python, folders = facts.executable, facts.package_folders
        pending = f"`fab deploy` will install {', '.join(packages)}"
        yield (
            Finding("warning", f"its venv is out of date: {pending}.") if current else Finding("ok", pending)
        )
        packages = []
    for package in (*needs.kept, *packages):
        module = MODULES.get(package, "")
        asked = {"package": package, "module": module, "variables": facts.environment, "folders": folders}
        found = member.link.call("try_import", None, python=python, **asked)
        yield import_finding(package, found, own=package in needs.kept)


def import_finding(package: str, found: dict[str, Any], own: bool) -> Finding:
    """Judge what `steward.environment.try_import` found. `own` is for a build that the host brought."""
    if "error" in found:
        fix = "Mend the device's own build" if own else "Run `fab deploy`"
        return Finding(
            "problem",
            f"the agent cannot import {package} ({found['error']}). {fix}; if that needs a variable such as "
            "LD_LIBRARY_PATH, give it under the device's `environment`.",
        )
    text = f"{package} {found['version'] or 'of no recorded version'} imports"
    if found["cuda"] is False:
        return Finding("warning", f"{text}, without CUDA. For the GPU, install the build for its JetPack.")
    return Finding("ok", f"{text}, with CUDA" if found["cuda"] else text)
