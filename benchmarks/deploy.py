"""Times `fab deploy` to four SSH hosts on loopback, beside pyinfra checking the same files.

Example: python -m benchmarks.deploy
"""

import importlib
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.cli import run_command, say
from testbed.deploy.wheelhouse import cache_folder
from testbed.errors import LabError

PYINFRA = "pyinfra==3.10.0"
UNCHANGED_TARGET, CHANGED_TARGET, RATIO_TARGET = 2.0, 8.0, 1.0

# pyinfra's two fast ways to keep a folder on a host. Its `files.sync` is over ten times slower than either.
HEAD = "from pyinfra import host\nfrom pyinfra.operations import files, server\ndata = host.data\n"
WAYS = {
    "rsync": 'files.rsync(src=f"{data.folder}/", dest=f"{data.home}/by-rsync", flags=["-ac"])',
    "archive": """\
sent = files.put(src=data.archive, dest=f"{data.home}/sent.tar")
unpack = f"cd {data.home} && mkdir -p by-archive && tar -xf sent.tar -C by-archive"
server.shell([unpack], _if=sent.did_change)""",
}


def pyinfra_program() -> Path:
    """In a venv of its own, since it needs another paramiko than Fabric does."""
    venv = cache_folder() / PYINFRA.replace("==", "-")
    if not (venv / "bin/pyinfra").exists():
        say(f"Installing {PYINFRA} in {venv}")
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin/python", "-m", "pip", "install", "--quiet", PYINFRA], check=True)
    return venv / "bin/pyinfra"


def pyinfra_checks(site: Any, servers: dict[str, Any], folder: Path) -> dict[str, Callable[[], None]]:
    """Have pyinfra copy each host's release and configuration, and give each way's call that repeats it."""
    hosts = []
    for name, sshd in servers.items():
        setup, files = site.service(name).running(), folder / f"{name}-files"
        for shelf in (f"releases/{setup['release']}", f"configurations/{setup['configuration']}"):
            shutil.copytree(
                site.roots[name] / shelf, files / shelf, ignore=shutil.ignore_patterns("__pycache__")
            )
        data = {
            "ssh_hostname": sshd.host.address,
            "ssh_port": sshd.port,
            "ssh_user": sshd.user,
            "ssh_key": str(sshd.identity),
            "ssh_known_hosts_file": str(sshd.known_hosts),
            "folder": str(files),
            "archive": shutil.make_archive(str(files), "tar", files),
            "home": str(sshd.home),
        }
        hosts.append((name, data))
    (folder / "hosts.py").write_text(f"hosts = {hosts!r}\n")

    def run(way: str) -> None:
        command = [str(pyinfra_program()), "-y", "hosts.py", f"by_{way}.py"]
        done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if done.returncode:
            raise LabError(f"pyinfra failed:\n{done.stderr[-2000:]}")

    for way, operations in WAYS.items():
        (folder / f"by_{way}.py").write_text(f"{HEAD}{operations}\n")
        run(way)
        if not all((sshd.home / f"by-{way}/releases").is_dir() for sshd in servers.values()):
            raise LabError(f"pyinfra copied nothing by {way}.")
    return {way: partial(run, way) for way in WAYS}


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def measure(folder: Path, repeats: int) -> dict[str, list[float]]:
    """Seconds for each kind of deploy. Each host has its own sshd and install folder."""
    labs: Any = importlib.import_module("tests.testbed.deploy.labs")  # which carries no type annotations
    times: dict[str, list[float]] = defaultdict(list)
    with ExitStack() as stack:
        servers = {name: stack.enter_context(labs.Sshd(folder / name)) for name in labs.DEVICES}
        site = stack.enter_context(labs.Site(folder / "lab")).place(servers)

        def deploy(outcome: str) -> None:
            lines = site.fab("deploy").stdout.splitlines()
            if not lines or not all(line.endswith(outcome) for line in lines):
                raise LabError(f"every process should have been {outcome}: {lines}")

        site.fill_wheelhouses()
        times["first"].append(timed(lambda: deploy("started")))
        peers = pyinfra_checks(site, servers, folder)
        for number in range(repeats):
            say(f"Round {number + 1} of {repeats}")
            times["unchanged"].append(timed(lambda: deploy("unchanged")))
            for way, peer in peers.items():
                times[way].append(timed(peer))
        for number in range(repeats):
            with site.edited(f"change = {number}"):
                times["changed"].append(timed(lambda: deploy("started")))
    return times


def main(repeats: Annotated[int, typer.Option(min=1, help="How often each is timed.")] = 9) -> None:
    """Time deploys to four loopback hosts, and fail if a target is missed.

    Example: python -m benchmarks.deploy --repeats 3
    """
    with tempfile.TemporaryDirectory() as folder:
        times = {kind: statistics.median(all_) for kind, all_ in measure(Path(folder), repeats).items()}
    fastest = min(times[way] for way in WAYS)
    rows = [
        ("First deploy, wheels cached", times["first"], " s", None),
        ("Code change, to answering agents", times["changed"], " s", CHANGED_TARGET),
        ("Unchanged redeploy", times["unchanged"], " s", UNCHANGED_TARGET),
        *((f"{PYINFRA.replace('==', ' ')} unchanged, by {way}", times[way], " s", None) for way in WAYS),
        ("Unchanged redeploy / pyinfra's faster way", times["unchanged"] / fastest, "", RATIO_TARGET),
    ]
    print(f"| Four hosts on loopback | Median of {repeats} | Target |\n|---|---|---|")
    for label, value, unit, target in rows:
        goal = f"≤ {target:g}{unit}{', **missed**' if value > target else ''}" if target else ""
        print(f"| {label} | {value:.2f}{unit} | {goal} |")
    if missed := [label for label, value, _, target in rows if target and value > target]:
        raise LabError(f"missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    run_command(main)
