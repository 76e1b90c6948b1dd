"""Answers the hub's requests: a line of JSON each way, and an upload's bytes after its request."""

import json
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from testbed.deploy.steward.boot import prepare_boot, start_at_boot
from testbed.deploy.steward.claims import Claims
from testbed.deploy.steward.environment import try_import
from testbed.deploy.steward.facts import cameras, describe, knock, reach, serial_port, uarts
from testbed.deploy.steward.history import Setup
from testbed.deploy.steward.ros import try_ros
from testbed.deploy.steward.service import Service, folders_in_use, folders_of
from testbed.deploy.steward.store import Refusal, Store

MARK = "@steward "  # tells a reply from whatever the user's shell prints on login


class Steward:
    """Looks after one process. On a device, the hub first introduces itself; its own are no one else's."""

    def __init__(self, root: Path, name: str, uploads: IO[bytes], source: str = "") -> None:
        self._root, self._source = root, source
        self._store, self._service = Store(root, uploads), Service(root, name)
        self._claims: Claims | None = None

    def answer(self, operation: str, arguments: dict[str, Any]) -> dict[str, Any]:
        """After a failed upload the rest of its bytes could pass for requests, so that ends the session."""
        try:
            if self._claims:
                self._claims.renew()
            return {"result": self._operations()[operation](**arguments)}
        except (Refusal, OSError, ValueError) as error:
            if "sizes" in arguments:
                sys.exit(str(error))
            return {"error": str(error)}

    def close(self) -> None:
        """Take back a setup that is still on trial, and let other hubs in."""
        self._service.revert()
        if self._claims:
            self._claims.close()

    def _operations(self) -> dict[str, Callable[..., Any]]:
        root, store, service, claims = self._root, self._store, self._service, self._claims
        operations: dict[str, Callable[..., Any]] = {
            "introduce": self._introduce,
            "describe": partial(describe, root),
            "try_import": try_import,
            "try_ros": try_ros,
            "reach": reach,
            "knock": knock,
            "serial_port": serial_port,
            "uarts": uarts,
            "cameras": cameras,
            "inspect": store.inspect,
            "put": store.put,
            "build_venv": store.build_venv,
            "prune": lambda: store.prune(folders_in_use(root)),
            "state": service.state,
            "attempt": self._attempt,
            "commit": self._commit,
            "revert": service.revert,
            "start": service.start,
            "stop": claims.leave if claims else service.stop,
            "read_log": service.read_log,
            "start_at_boot": partial(start_at_boot, root, service.folder),
        }
        return operations | ({"reserve": claims.reserve, "own": claims.own} if claims else {})

    def _introduce(self, hub: dict[str, Any]) -> dict[str, Any]:
        self._service = Service(self._root, self._service.folder.name, hub["deployment"])
        self._claims = Claims(self._root, self._service, hub | {"arrived": time.monotonic()})
        return {"holder": self._claims.holder(), "owned": self._claims.is_owner()}

    def _attempt(self, setup: Setup, patience: int) -> list[int]:
        return self._service.attempt(setup, patience, self._claims.rivals() if self._claims else ())

    def _commit(self, history: list[Setup]) -> None:
        self._service.commit(history)
        if self._claims:
            prepare_boot(self._root, self._service.folder, self._source)
        for folder in folders_of(history[-1]):
            self._store.inspect(folder)  # which seals the bytecode that the trial wrote


def serve(source: str, typed_root: str, name: str) -> None:
    """Serve until the hub goes, however it goes. `source` is the line that brought these modules."""
    steward = Steward(Path(typed_root).expanduser().absolute(), name, sys.stdin.buffer, source)
    for number in (signal.SIGALRM, signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit("the hub fell silent"))
    try:
        with suppress(EOFError, BrokenPipeError):
            while (line := sys.stdin.buffer.readline()).endswith(b"\n"):
                print(f"\n{MARK}{json.dumps(steward.answer(*json.loads(line)))}", flush=True)
    finally:
        steward.close()
