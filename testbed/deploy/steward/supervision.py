"""How a process's own supervisord is set up and started."""

import fcntl
import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.deploy.steward.environment import agent_variables
from testbed.deploy.steward.history import Setup

if TYPE_CHECKING:
    from subprocess import Popen

STOP_PATIENCE = 8
LOG_BYTES = 2_000_000
PRESENCE = "presence.json"

# Only the agent is signalled, never its group or its children: a car's watchdog has to outlive it.
SUPERVISORD_CONF = f"""\
[supervisord]
nodaemon = true
silent = true
nocleanup = true
logfile = supervisord.log
logfile_maxbytes = {LOG_BYTES}
logfile_backups = 1

[program:agent]
command = %(ENV_TESTBED_COMMAND)s
autorestart = true
startretries = 1000000
stopsignal = TERM
stopwaitsecs = {STOP_PATIENCE}
stopasgroup = false
killasgroup = false
redirect_stderr = true
stdout_logfile = agent.log
stdout_logfile_maxbytes = {LOG_BYTES}
stdout_logfile_backups = 3
"""

# supervisord as it comes sleeps for a second before each start, restart and stop. This one looks ten times
# as often, and ends when its folder is deleted, since nothing could find it afterwards.
SUPERVISORD = """\
import os, signal, sys
from supervisor import poller, supervisord
class Poller(poller.Poller):
    def poll(self, timeout):
        if not os.fstat(int(sys.argv[1])).st_nlink:
            signal.raise_signal(signal.SIGTERM)
        return super().poll(0.1)
poller.Poller = Poller
supervisord.main(["-c", "supervisord.conf"])
"""


def interpreter(root: Path, setup: Setup) -> str:
    """The Python that runs this setup."""
    return str(root / "venvs" / setup["venv"] / "bin/python") if setup["venv"] else str(setup["python"])


def launch(root: Path, folder: Path, setup: Setup) -> "Popen[bytes]":
    """Start supervisord in a process's folder. It holds the lock of `running.json` as long as it lives."""
    from subprocess import DEVNULL, Popen

    folder.mkdir(parents=True, exist_ok=True)
    (folder / "supervisord.conf").write_text(SUPERVISORD_CONF, encoding="utf-8")
    for stale in ("supervisord.log", PRESENCE):
        (folder / stale).unlink(missing_ok=True)
    python = interpreter(root, setup)
    configuration = root / "configurations" / setup["configuration"] / "agent.json"
    variables = agent_variables(setup.get("environment"), f"../../releases/{setup['release']}") | {
        # Tethered, the agent ends with a supervisord that was killed, and so never runs twice.
        "TESTBED_COMMAND": shlex.join([python, "-m", setup["module"], str(configuration), "--tethered"]),
        "TESTBED_PRESENCE": PRESENCE,
    }
    draft = folder / ".running.json"
    with draft.open("w", encoding="utf-8") as record, (folder / "agent.log").open("ab") as log:
        fcntl.flock(record, fcntl.LOCK_EX)
        child = Popen(
            [python, "-c", SUPERVISORD, str(record.fileno())],
            cwd=folder,
            env=variables,
            stdin=DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[record.fileno()],
            start_new_session=True,
        )
        json.dump({"pid": child.pid, "setup": setup}, record)
    draft.replace(folder / "running.json")
    return child
