"""One process of the lab on its host: the setups it has had, its own supervisord, and its log.

A setup names a release, a configuration and an interpreter. `history.json` lists those that passed their
check, newest last, and is all that a start or a boot goes by. A new setup first runs on trial, and replacing
that file is the switch.
"""

import fcntl
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed.deploy.steward.store import SHELVES, Refusal, replace_file

Setup = dict[str, Any]

STOP_PATIENCE = 8
LOG_BYTES = 2_000_000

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


def folders_in_use(root: Path) -> set[str]:
    """What any process in this install folder runs, or could go back to."""
    services = [Service(root, folder.name) for folder in root.glob("agents/*")]
    setups = [setup for service in services for setup in (*service.history(), service.running()) if setup]
    names = ("release", "configuration", "venv")
    return {f"{shelf}/{setup[key]}" for setup in setups for shelf, key in zip(SHELVES, names, strict=True)}


class Service:
    """The process with this name, in this install folder."""

    def __init__(self, root: Path, name: str) -> None:
        self._root, self._folder = root, root / "agents" / name
        self._log = self._folder / "agent.log"
        self._child: subprocess.Popen[bytes] | None = None
        self._on_trial = self._ran_before = False

    def history(self) -> list[Setup]:
        """The setups that passed their check, oldest first."""
        path = self._folder / "history.json"
        try:
            content = json.loads(path.read_bytes())
            if content["version"] != 1:
                raise Refusal(f"{path} was written by a newer smc-testbed. Upgrade this one.")
            return list(content["setups"])
        except FileNotFoundError:
            return []
        except (ValueError, KeyError, TypeError):
            raise Refusal(f"{path} is damaged. Delete it and run `fab deploy` again.") from None

    def running(self) -> Setup | None:
        """The setup that supervisord is running, if it is up."""
        return self._launch().get("setup")

    def state(self) -> dict[str, Any]:
        """Its setups, and how often it has ended since supervisord was started."""
        running, events = self.running(), []
        if running:
            with suppress(FileNotFoundError):
                events = (self._folder / "supervisord.log").read_text(errors="replace").splitlines()
        exits = [line.partition("exited: agent ")[2] for line in events if "exited: agent " in line]
        return {
            "history": self.history(),
            "running": running,
            "restarts": len(exits),
            "last_exit": exits[-1].strip("()").partition(";")[0] if exits else None,
        }

    def attempt(self, setup: Setup, patience: int) -> list[int]:
        """Run a setup on trial, and give the log's cursor. SIGALRM ends a trial that the hub forgets."""
        self._on_trial, self._ran_before = True, self.running() is not None
        signal.alarm(patience)
        self.stop()
        cursor: list[int] = self.read_log(0)["cursor"]
        self._start(setup)
        return cursor

    def commit(self, history: list[Setup]) -> None:
        """End the trial by making this the history."""
        replace_file(self._folder / "history.json", json.dumps({"version": 1, "setups": history}, indent=1))
        self._on_trial = False
        signal.alarm(0)
        release = self._root / "releases" / history[-1]["release"]
        start = [sys.executable, "-m", "testbed.deploy.steward.service", str(self._root), self._folder.name]
        replace_file(self._folder / "boot.sh", f"cd {shlex.quote(str(release))} && {shlex.join(start)}\n")

    def revert(self) -> None:
        """End a trial by going back to how things were, unless a later deploy has taken over."""
        if not self._on_trial:
            return
        self._on_trial = False
        signal.alarm(0)
        if self._child is None or self._launch().get("pid") in (None, self._child.pid):
            self.stop()
            if self._ran_before:
                self.start()

    def start(self) -> None:
        """Start the newest setup that passed its check, unless something is running."""
        if self.running() is None and (history := self.history()):
            self._start(history[-1])

    def stop(self) -> None:
        """Have supervisord end the process with SIGTERM, and then end itself."""
        if (pid := self._launch().get("pid")) is None:
            return
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)
        deadline = time.monotonic() + STOP_PATIENCE + 4
        while self._launch().get("pid") == pid:
            if time.monotonic() > deadline:
                raise Refusal(f"supervisord does not stop. End it there with `kill -9 {pid}`.")
            time.sleep(0.02)

    def read_log(self, lines: int, cursor: list[int] | None = None) -> dict[str, Any]:
        """At most the last `lines` whole lines, or those after a cursor (inode, offset), across rotation."""
        text, end = b"", cursor or [0, 0]
        for path in (self._log.with_suffix(".log.1"), self._log):
            with suppress(FileNotFoundError), path.open("rb") as file:
                inode = os.fstat(file.fileno()).st_ino
                if cursor and inode == cursor[0]:
                    text = b""
                    file.seek(cursor[1])
                start, news = file.tell(), file.read()
                text += news
                if b"\n" in news:
                    end = [inode, start + news.rfind(b"\n") + 1]
        whole = text.rpartition(b"\n")[0].decode(errors="replace").splitlines()
        return {"lines": whole[-lines:] if lines else [], "cursor": end}

    def start_at_boot(self, wanted: bool) -> None:
        """Add or remove this process's line in the user's crontab, which needs no root."""
        if shutil.which("crontab") is None:
            if wanted:
                raise Refusal("starting at boot needs cron: run `sudo apt-get install cron` there.")
            return
        ours = f"@reboot sh {shlex.quote(str(self._folder / 'boot.sh'))}".replace("%", r"\%")
        with (self._root / "store.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            listed = subprocess.run(["crontab", "-l"], capture_output=True, text=True)
            if listed.returncode and "no crontab" not in listed.stderr:
                raise Refusal(f"crontab failed: {listed.stderr.strip()}")
            table = [line for line in listed.stdout.splitlines() if line != ours] + [ours] * wanted
            text = "".join(f"{line}\n" for line in table)
            done = subprocess.run(["crontab", "-"], input=text, capture_output=True, text=True)
        if done.returncode:
            raise Refusal(f"crontab failed: {done.stderr.strip()}")

    def _launch(self) -> dict[str, Any]:
        """What supervisord was started with. It holds this file's lock, so a stale pid is never believed."""
        with suppress(FileNotFoundError), (self._folder / "running.json").open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return dict(json.load(file))
        return {}

    def _start(self, setup: Setup) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        (self._folder / "supervisord.conf").write_text(SUPERVISORD_CONF)
        (self._folder / "supervisord.log").unlink(missing_ok=True)
        python = (
            str(self._root / "venvs" / setup["venv"] / "bin/python") if setup["venv"] else setup["python"]
        )
        configuration = self._root / "configurations" / setup["configuration"] / "agent.json"
        search = [f"../../releases/{setup['release']}", os.environ.get("PYTHONPATH")]
        environment = {
            "OPENBLAS_NUM_THREADS": "1",
            **os.environ,
            "PYTHONPATH": os.pathsep.join(filter(None, search)),
            "PYTHONUNBUFFERED": "1",
            # Tethered, the agent ends with a supervisord that was killed, and so never runs twice.
            "TESTBED_COMMAND": shlex.join([python, "-m", setup["module"], str(configuration), "--tethered"]),
        }
        draft = self._folder / ".running.json"
        with draft.open("w") as launch, self._log.open("ab") as log:
            fcntl.flock(launch, fcntl.LOCK_EX)
            self._child = subprocess.Popen(
                [python, "-c", SUPERVISORD, str(launch.fileno())],
                cwd=self._folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[launch.fileno()],
                start_new_session=True,
            )
            json.dump({"pid": self._child.pid, "setup": setup}, launch)
        draft.replace(self._folder / "running.json")


if __name__ == "__main__":
    Service(Path(sys.argv[1]), sys.argv[2]).start()
