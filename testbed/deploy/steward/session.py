"""Answers the hub's requests: a line of JSON each way, and an upload's bytes after its request."""

import json
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from testbed.deploy.steward.facts import cameras, describe, reach, serial_port
from testbed.deploy.steward.service import Service, folders_in_use
from testbed.deploy.steward.store import Refusal, Store

MARK = "@steward "  # tells a reply from whatever the user's shell prints on login


def serve(typed_root: str, name: str) -> None:
    """Serve until the hub goes. However it goes, a setup that is still on trial is taken back."""
    root = Path(typed_root).expanduser().absolute()
    store, service = Store(root, sys.stdin.buffer), Service(root, name)
    operations: dict[str, Callable[..., Any]] = {
        "describe": partial(describe, root),
        "reach": reach,
        "serial_port": serial_port,
        "cameras": cameras,
        "holds": store.holds,
        "has_venv": store.has_venv,
        "put": store.put,
        "build_venv": store.build_venv,
        "prune": lambda: store.prune(folders_in_use(root)),
        "state": service.state,
        "attempt": service.attempt,
        "commit": service.commit,
        "revert": service.revert,
        "stop": service.stop,
        "read_log": service.read_log,
        "start_at_boot": service.start_at_boot,
    }
    for number in (signal.SIGALRM, signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit("the hub fell silent"))
    try:
        with suppress(EOFError, BrokenPipeError):
            while (line := sys.stdin.buffer.readline()).endswith(b"\n"):
                operation, arguments = json.loads(line)
                reply = _answer(operations[operation], arguments)
                print(f"\n{MARK}{json.dumps(reply)}", flush=True)
    finally:
        service.revert()


def _answer(operation: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """After a failed upload the rest of its bytes could pass for requests, so that ends the session."""
    try:
        return {"result": operation(**arguments)}
    except (Refusal, OSError, ValueError) as error:
        if "sizes" in arguments:
            sys.exit(str(error))
        return {"error": str(error)}
