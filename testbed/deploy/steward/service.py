"""One process of the lab on its host: the setups it has had, its own supervisord, and its log.

A setup names a release, a configuration and an interpreter. `history.json` lists those that passed their
check, newest last, and is all that a start or a boot goes by. A new setup first runs on trial, and replacing
that file is the switch.
"""

import fcntl
import json
import os
import signal
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.deploy.steward.history import History, Setup, labelled
from testbed.deploy.steward.store import SHELVES, Refusal
from testbed.deploy.steward.supervision import PRESENCE, STOP_PATIENCE, launch

if TYPE_CHECKING:
    from subprocess import Popen

PRESENCE_PATIENCE = 2.0


def services(root: Path) -> list["Service"]:
    """Every process in this install folder."""
    return [Service(root, folder.name) for folder in sorted(root.glob("agents/*")) if folder.is_dir()]


def folders_of(setup: Setup) -> list[str]:
    """What a setup runs from."""
    names = (setup[key] for key in ("release", "configuration", "venv"))
    return [f"{shelf}/{name}" for shelf, name in zip(SHELVES, names, strict=True) if name]


def folders_in_use(root: Path) -> set[str]:
    """What any process in this install folder runs, or could go back to."""
    setups = [setup for one in services(root) for setup in (*one.history(), one.running()) if setup]
    return {folder for setup in setups for folder in folders_of(setup)}


class Service:
    """The process with this name, in this install folder, as one deployment sees it or as all do."""

    def __init__(self, root: Path, name: str, deployment: str | None = None) -> None:
        self._root, self.folder = root, root / "agents" / name
        self._log, self._history = self.folder / "agent.log", History(root, name, deployment)
        self.history, self.is_ours = self._history.read, self._history.is_ours
        self._child: Popen[bytes] | None = None
        self._displaced: dict[str, Setup] | None = None  # by the trial, while there is one

    def running(self) -> Setup | None:
        """The setup that supervisord is running, if it is up, whosever it is."""
        setup = self._launch().get("setup")
        return labelled(self._root, setup) if setup else None

    def presence(self) -> dict[str, Any] | None:
        """What the agent says of itself, if it does: see `testbed.lab.presence`."""
        with suppress(OSError, ValueError, KeyError), socket.socket(type=socket.SOCK_DGRAM) as line:
            card = json.loads((self.folder / PRESENCE).read_bytes())
            if self.running():
                line.settimeout(PRESENCE_PATIENCE)
                line.connect(("127.0.0.1", card["port"]))
                line.send(card["token"].encode())
                return dict(json.loads(line.recv(65536)))
        return None

    def state(self) -> dict[str, Any]:
        """This deployment's setups, and how often its process has ended since supervisord was started."""
        running, events = self.running(), []
        if running := running if running and self.is_ours(running) else None:
            with suppress(FileNotFoundError):
                events = (self.folder / "supervisord.log").read_text("utf-8", "replace").splitlines()
        exits = [line.partition("exited: agent ")[2] for line in events if "exited: agent " in line]
        return {
            "history": self.history(),
            "damaged_history": self._history.damaged(),
            "running": running,
            "presence": self.presence() if running else None,
            "restarts": len(exits),
            "last_exit": exits[-1].strip("()").partition(";")[0] if exits else None,
        }

    def attempt(self, setup: Setup, patience: int, rivals: Sequence["Service"] = ()) -> list[int]:
        """Run a setup on trial, and give the log's cursor. SIGALRM ends a trial that the hub forgets."""
        self._displaced = {one.folder.name: ran for one in (self, *rivals) if (ran := one.running())}
        signal.alarm(patience)
        for one in (self, *rivals):
            one.stop()
        cursor: list[int] = self.read_log(0)["cursor"]
        self._start(setup | {"deployment": self._history.deployment})
        return cursor

    def commit(self, history: list[Setup]) -> None:
        """End the trial by making this the history."""
        self._history.write(history)
        self._displaced = None
        signal.alarm(0)

    def revert(self) -> None:
        """End a trial by going back to how things were, unless a later deploy has taken over."""
        displaced, self._displaced = self._displaced, None
        if displaced is None:
            return
        signal.alarm(0)
        if self._child is None or self._launch().get("pid") in (None, self._child.pid):
            self.stop()
            for name, ran in displaced.items():
                Service(self._root, name).start(ran)

    def start(self, otherwise: Setup | None = None) -> None:
        """Start the newest setup that passed its check, if one is known and nothing is running."""
        if self.running() is None and (setup := [otherwise, *self.history()][-1]):
            self._start(setup)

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

    def _launch(self) -> dict[str, Any]:
        """What supervisord was started with. It holds this file's lock, so a stale pid is never believed."""
        with suppress(FileNotFoundError), (self.folder / "running.json").open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return dict(json.load(file))
        return {}

    def _start(self, setup: Setup) -> None:
        self._child = launch(self._root, self.folder, setup)
