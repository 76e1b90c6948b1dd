"""Run the benchmarks, and put what each prints into its place in docs/benchmarks.md."""

import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from testbed.cli import run_command, say
from testbed.errors import InputError, LabError

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"


def machine() -> str:
    """The processor, its cores and the Python."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.machine()
    software = f"{platform.system()}, Python {platform.python_version()}"
    return f"Measured on {os.cpu_count()} cores ({processor}), {software}."


def stolen_seconds() -> float:
    """How long a virtual machine's cores have waited for their host, which shows in every latency."""
    stat = Path("/proc/stat")
    return int(stat.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if stat.exists() else 0.0


def fill(name: str, text: str) -> None:
    """Replace what stands between the page's two markers of this name."""
    before, _, after = PAGE.read_text(encoding="utf-8").split(marker := f"<!-- {name} -->\n")
    PAGE.write_text(f"{before}{marker}{text.strip()}\n{marker}{after}", encoding="utf-8")


def main(names: Annotated[list[str] | None, typer.Argument(help="Default: all.")] = None) -> None:
    """Regenerate the figures in docs/benchmarks.md. Nothing else should be running.

    Example: python -m benchmarks main_job selection
    """
    marked = dict.fromkeys(re.findall(r"<!-- (\w+) -->", PAGE.read_text(encoding="utf-8")))
    known, failed = [name for name in marked if name != "machine"], []
    if unknown := set(names or ()).difference(known):
        raise InputError(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(known)}.")
    fill("machine", machine())
    for name in names or known:
        say(f"Running benchmarks.{name}")
        began, stolen = time.monotonic(), stolen_seconds()
        done = subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], stdout=subprocess.PIPE, text=True)
        share = (stolen_seconds() - stolen) / (time.monotonic() - began) / (os.cpu_count() or 1)
        note = (
            f"\nThis virtual machine's host withheld {share:.1%} of its cores' time."
            if share >= 0.001
            else ""
        )
        print(done.stdout + note, flush=True)
        if done.stdout.strip():
            fill(name, done.stdout + note)
        if done.returncode:
            failed.append(name)
    if failed:
        raise LabError(f"{', '.join(failed)} failed or missed a target.")


if __name__ == "__main__":
    run_command(main)
