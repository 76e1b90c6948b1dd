"""How a ROS 2 bridge is started on a host: in a shell that has sourced the lab's set-up files.

Only the bridge gets ROS's variables, whose PYTHONPATH would break an agent's venv. Agents, their watchdogs,
deploy and doctor all start it from here, so what one of them finds holds for the others, and after a boot.
"""

import json
import os
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subprocess import Popen

SLOWEST_START = 20.0

# A set-up file sees no arguments and no input. The inventory's domain counts over any that it sets.
LAUNCH = """\
smc_python=$1 smc_script=$2 smc_domain=$3 smc_files=("${@:4}")
set --
for smc_file in "${smc_files[@]}"; do
  [ -f "$smc_file" ] || { echo "there is no $smc_file"; exit 1; }
  source "$smc_file" </dev/null
done
[ -z "$smc_domain" ] || export ROS_DOMAIN_ID=$smc_domain
exec "$smc_python" "$smc_script"
"""


def start_bridge(
    ros: dict[str, Any], script: str, log: IO[bytes], variables: dict[str, str] | None = None
) -> "tuple[Popen[bytes], socket.socket]":
    """The process, and our end of the socket that is its standard input. `ros` is as in the inventory."""
    from subprocess import Popen

    files, domain = ros.get("setup") or [], ros.get("domain")
    arguments = [ros.get("python") or "python3", script, "" if domain is None else str(domain)]
    arguments += [files] if isinstance(files, str) else files
    env = {**os.environ, **(variables or {})}
    if sys.prefix != sys.base_prefix:  # our own venv's python3 is not the lab's
        own = str(Path(sys.prefix, "bin"))
        env["PATH"] = ":".join(entry for entry in env.get("PATH", os.defpath).split(":") if entry != own)
    ours, theirs = socket.socketpair()
    with theirs:
        # With a socket for input, bash would read ~/.bashrc.
        command = ["bash", "--norc", "-c", LAUNCH, "bridge", *map(os.path.expanduser, arguments)]
        return Popen(
            command, stdin=theirs.fileno(), stdout=log, stderr=log, env=env, start_new_session=True
        ), ours


def why_ended(log: IO[bytes]) -> str:
    """Why a bridge did not start, with the fix."""
    size = os.fstat(log.fileno()).st_size
    said = os.pread(log.fileno(), 2000, max(size - 2000, 0)).decode(errors="replace").strip()
    last = said.rpartition("\n")[2][:300] or "it said nothing"
    return (
        f"its ROS 2 bridge does not start ({last}). Give `ros.setup`, such as /opt/ros/jazzy/setup.bash, "
        "and `ros.python` if ROS does not run on python3."
    )


def try_ros(
    ros: dict[str, Any], source: str, topics: list[Any], seconds: float, variables: dict[str, str]
) -> dict[str, Any]:
    """Run a bridge that publishes nothing, for so long after its start: its last report, or the error."""
    import tempfile

    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        (script := Path(folder, "bridge.py")).write_text(source, encoding="utf-8")
        process, line = start_bridge(ros, str(script), log, variables)
        report, first = None, 0.0
        with line, line.makefile("rb") as lines, suppress(OSError):
            line.settimeout(SLOWEST_START)
            line.sendall(b"".join(json.dumps({"open": one}).encode() + b"\n" for one in enumerate(topics)))
            for said in map(json.loads, lines):
                if "topics" in said:
                    report, first = said, first or time.monotonic()
                    if time.monotonic() - first >= seconds and len(said["topics"]) == len(topics):
                        break
        end_bridge(process, 2.0)
        return report or {"error": why_ended(log)}


def end_bridge(process: "Popen[bytes]", patience: float) -> None:
    """Wait for one whose socket has been closed, and then kill it."""
    from subprocess import TimeoutExpired

    with suppress(TimeoutExpired):
        process.wait(patience)
    process.kill()
    process.wait()
