"""Starts a process when its host boots."""

import json
import shlex
import sys
from pathlib import Path

from testbed.deploy.steward.seals import replace_file
from testbed.deploy.steward.store import Refusal, alone


def prepare_boot(root: Path, folder: Path, source: str) -> None:
    """Keep a copy of this steward, as a release that was rolled back to could not read what it writes."""
    replace_file(folder / "boot.requests", source + json.dumps(["start", {}]) + "\n")
    command = shlex.join([sys.executable, *sys.orig_argv[1:-2], str(root), folder.name])
    replace_file(folder / "boot.sh", f"{command} <{shlex.quote(str(folder / 'boot.requests'))} >/dev/null\n")


def start_at_boot(root: Path, folder: Path, wanted: bool) -> None:
    """Add or remove this process's line in the user's crontab, which needs no root."""
    import shutil
    import subprocess

    if shutil.which("crontab") is None:
        if wanted:
            raise Refusal("starting at boot needs cron: run `sudo apt-get install cron` there.")
        return
    ours = f"@reboot sh {shlex.quote(str(folder / 'boot.sh'))}".replace("%", r"\%")
    with alone(root):
        listed = subprocess.run(["crontab", "-l"], capture_output=True, text=True)
        if listed.returncode and "no crontab" not in listed.stderr:
            raise Refusal(f"crontab failed: {listed.stderr.strip()}")
        table = [line for line in listed.stdout.splitlines() if line != ours] + [ours] * wanted
        text = "".join(f"{line}\n" for line in table)
        done = subprocess.run(["crontab", "-"], input=text, capture_output=True, text=True)
    if done.returncode:
        raise Refusal(f"crontab failed: {done.stderr.strip()}")
