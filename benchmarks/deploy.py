"""Times `fab deploy` to four SSH hosts on loopback, beside pyinfra checking the same files.

Example: python -m benchmarks.deploy
"""

import importlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli import run_command, say
from testbed.deploy.wheelhouse import cache_folder
from testbed.errors import LabError

PYINFRA = "pyinfra==3.10.0"
UNCHANGED_TARGET, CHANGED_TARGET, RATIO_TARGET = 2.0, 8.0, 0.5

# The files that a deploy verifies on each host: its release, and its configuration.
OPERATIONS = """\
from pyinfra import host
from pyinfra.operations import files

for source, destination in host.data.folders:
    files.sync(src=source, dest=destination, exclude="*.pyc", exclude_dir="*__pycache__")
"""


def pyinfra_program() -> Path:
    """In a venv of its own, since it needs another paramiko than Fabric does."""
    venv = cache_folder() / PYINFRA.replace("==", "-")
    if not (venv / "bin/pyinfra").exists():
        say(f"Installing {PYINFRA} in {venv}")
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin/python", "-m", "pip", "install", "--quiet", PYINFRA], check=True)
    return venv / "bin/pyinfra"


def pyinfra_check(site: Any, servers: dict[str, Any], folder: Path) -> Callable[[], None]:
    """Have pyinfra copy what each host was deployed, and give the call that finds it unchanged."""
    hosts = []
    for name, sshd in servers.items():
        setup, root = site.service(name).running(), site.roots[name]
        shelves = (f"releases/{setup['release']}", f"configurations/{setup['configuration']}")
        data = {
            "ssh_hostname": sshd.host.address,
            "ssh_port": sshd.port,
            "ssh_user": sshd.user,
            "ssh_key": str(sshd.identity),
            "ssh_known_hosts_file": str(sshd.known_hosts),
            "folders": [(str(root / shelf), str(sshd.home / "pyinfra" / shelf)) for shelf in shelves],
        }
        hosts.append((name, data))
    (folder / "hosts.py").write_text(f"hosts = {hosts!r}\n")
    (folder / "operations.py").write_text(OPERATIONS)
    command = [str(pyinfra_program()), "-y", "hosts.py", "operations.py"]

    def run() -> str:
        done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if done.returncode:
            raise LabError(f"pyinfra failed:\n{done.stderr[-2000:]}")
        return done.stderr

    def check() -> None:
        if "] Success" in run():
            raise LabError("pyinfra changed something, so its time would not be that of a check.")

    if "] Success" not in run():
        raise LabError("pyinfra copied nothing.")
    return check


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def measure(folder: Path, repeats: int) -> dict[str, list[float]]:
    """Seconds for each kind of deploy. Each host has its own sshd and install folder."""
    labs: Any = importlib.import_module("tests.testbed.deploy.labs")  # which carries no type annotations
    times: dict[str, list[float]] = {"first": [], "unchanged": [], "pyinfra": [], "changed": []}
    with ExitStack() as stack:
        servers = {name: stack.enter_context(labs.Sshd(folder / name)) for name in labs.DEVICES}
        site = stack.enter_context(labs.Site(folder / "lab")).place(servers)

        def deploy(outcome: str) -> None:
            lines = site.fab("deploy").stdout.splitlines()
            if not lines or not all(line.endswith(outcome) for line in lines):
                raise LabError(f"every process should have been {outcome}: {lines}")

        site.fill_wheelhouses()
        times["first"].append(timed(lambda: deploy("started")))
        peer = pyinfra_check(site, servers, folder)
        for number in range(repeats):
            say(f"Round {number + 1} of {repeats}")
            times["unchanged"].append(timed(lambda: deploy("unchanged")))
            times["pyinfra"].append(timed(peer))
        for number in range(repeats):
            with site.edited(f"change = {number}"):
                times["changed"].append(timed(lambda: deploy("started")))
    return times


def main(repeats: Annotated[int, typer.Option(min=1, help="How often each is timed.")] = 3) -> None:
    """Time deploys to four loopback hosts, and fail if a target is missed.

    Example: python -m benchmarks.deploy --repeats 5
    """
    with tempfile.TemporaryDirectory() as folder:
        times = {kind: statistics.median(all_) for kind, all_ in measure(Path(folder), repeats).items()}
    rows = [
        ("First deploy, wheels cached", times["first"], " s", None),
        ("Code change, to answering agents", times["changed"], " s", CHANGED_TARGET),
        ("Unchanged redeploy", times["unchanged"], " s", UNCHANGED_TARGET),
        (f"{PYINFRA.replace('==', ' ')}, the same files unchanged", times["pyinfra"], " s", None),
        ("Unchanged redeploy / pyinfra", times["unchanged"] / times["pyinfra"], "", RATIO_TARGET),
    ]
    print(f"| Four hosts on loopback | Median of {repeats} | Target |\n|---|---|---|")
    for label, value, unit, target in rows:
        print(f"| {label} | {value:.2f}{unit} | {f'≤ {target:g}{unit}' if target else ''} |")
    if missed := [label for label, value, _, target in rows if target and value > target]:
        raise LabError(f"missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    run_command(main)
