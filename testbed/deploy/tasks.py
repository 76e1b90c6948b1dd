"""The `fab` commands. Each imports its work when it is called, so that `fab --list` answers at once."""

import gc
import inspect
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from fabric import Config
from invoke import Collection, Task

from testbed.errors import InputError, LabError, require_unix, say

if TYPE_CHECKING:
    from testbed.deploy.ssh import Dialler
    from testbed.lab.opening import Lab

__all__ = ["namespace"]

HELP = {
    "inventory": "The lab's inventory (default: ./inventory.yaml).",
    "backend": "virtual, bench or hardware, in place of the inventory's.",
    "only": "NAME,NAME: devices, broker, center, mocap, world, or hub for those four.",
    "timeout": "Seconds for agents to answer on the bus (default: 30).",
    "trust": "SHA256:...,SHA256:...: add the unknown host keys with these fingerprints to known_hosts.",
    "boot": "on or off: whether devices start their agents when they boot (default: as it is).",
    "take-over": "Take idle devices from another hub that holds them.",
    "json": "Print JSON in place of the table.",
    "lines": "How many of each log's last lines (default: 20).",
    "follow": "Go on printing new lines until Ctrl-C.",
}
Text = str | None

namespace = Collection()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy comes with the messages, and its threads only spin


def _leniently(load: Callable[[Any], None]) -> Callable[[Any], None]:
    def load_ssh_config(config: Any) -> None:
        with suppress(Exception):
            load(config)

    return load_ssh_config


# Before any task, `fab` has paramiko parse ~/.ssh/config, and dies on much that OpenSSH takes. These tasks
# ask OpenSSH instead; a lab's own tasks still get what paramiko can read.
Config.load_ssh_config = _leniently(Config.load_ssh_config)


def _task(body: Callable[..., None]) -> Callable[..., None]:
    flags = [name.replace("_", "-") for name in inspect.signature(body).parameters][1:]
    namespace.add_task(Task(body, help={flag: HELP[flag] for flag in flags}, auto_shortflags=False))
    return body


@contextmanager
def _lab(
    context: Any, inventory: Text, backend: Text, trust: Text = None
) -> Iterator[tuple["Lab", "Dialler"]]:
    """Open the lab, and turn whatever a user can cause into one message and an exit status."""
    try:
        require_unix("`fab`")
        gc.freeze()  # or every collection, and the exit, would go through all of Fabric
        from testbed.deploy.ssh import Dialler
        from testbed.lab.opening import open_lab

        lab = open_lab(inventory, backend)
        yield lab, Dialler(lab, context.config, [text.strip() for text in (trust or "").split(",")])
    except LabError as error:
        sys.stdout.flush()
        say(f"error: {error}")
        sys.exit(error.exit_status)
    except BrokenPipeError:  # as after `fab logs | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        say(f"error: {error}")
        sys.exit(InputError.exit_status if error.filename else LabError.exit_status)
    except KeyboardInterrupt:
        say("Interrupted. Whatever had not passed its check goes back by itself.")
        sys.exit(LabError.exit_status)


def _number(flag: str, text: str, least: int, most: float = math.inf) -> int:
    """Invoke would end in a traceback on a flag that is not a number, so they come as text."""
    if not text.isdecimal() or not least <= int(text) <= most:
        limits = f"from {least} to {most}" if most < math.inf else f"of {least} or more"
        raise InputError(f"--{flag} {text} is not a whole number {limits}.")
    return int(text)


def _seconds(timeout: str) -> int:
    return _number("timeout", timeout, 1, 3600)


@_task
def deploy(
    context: Any,
    inventory: Text = None,
    backend: Text = None,
    only: Text = None,
    timeout: str = "30",
    trust: Text = None,
    boot: Text = None,
    take_over: bool = False,
) -> None:
    """Install and start the lab's agents. Example: fab deploy

    If any agent fails its check, all go back to what they ran. Unchanged ones are left running.

    Example: fab deploy --backend bench --only target,rsu1
    """
    with _lab(context, inventory, backend, trust) as (lab, dialler):
        from testbed.deploy import rollout

        if boot not in (None, "on", "off"):
            raise InputError(f"--boot {boot} is neither on nor off.")
        rollout.deploy(
            lab, dialler, only, _seconds(timeout), None if boot is None else boot == "on", take_over
        )


@_task
def rollback(
    context: Any,
    inventory: Text = None,
    backend: Text = None,
    only: Text = None,
    timeout: str = "30",
    take_over: bool = False,
) -> None:
    """Undo the last deploy. Example: fab rollback --only target"""
    with _lab(context, inventory, backend) as (lab, dialler):
        from testbed.deploy import rollout

        rollout.rollback(lab, dialler, only, _seconds(timeout), take_over)


@_task
def start(
    context: Any,
    inventory: Text = None,
    backend: Text = None,
    only: Text = None,
    timeout: str = "30",
    take_over: bool = False,
) -> None:
    """Start agents as they were last deployed. Example: fab start"""
    with _lab(context, inventory, backend) as (lab, dialler):
        from testbed.deploy import rollout

        rollout.start(lab, dialler, only, _seconds(timeout), take_over)


@_task
def stop(context: Any, inventory: Text = None, backend: Text = None, only: Text = None) -> None:
    """Stop agents. Example: fab stop --only rsu1

    This is refused during a run; `testbed estop` stops the cars at any time.
    """
    with _lab(context, inventory, backend) as (lab, dialler):
        from testbed.deploy import rollout

        rollout.stop(lab, dialler, only)


@_task
def status(
    context: Any, inventory: Text = None, backend: Text = None, only: Text = None, json: bool = False
) -> None:
    """Show how each agent is. Example: fab status --json

    Release, uptime, restarts, clock offset, battery and rates. Exits with 1 unless all answer.
    """
    with _lab(context, inventory, backend) as (lab, dialler):
        from testbed.deploy.status import status as show

        show(lab, dialler, only, json)


@_task
def logs(
    context: Any,
    inventory: Text = None,
    backend: Text = None,
    only: Text = None,
    lines: str = "20",
    follow: bool = False,
) -> None:
    """Print agents' logs. Example: fab logs --only target --follow"""
    with _lab(context, inventory, backend) as (lab, dialler), suppress(KeyboardInterrupt):
        from testbed.deploy.status import logs as show

        show(lab, dialler, only, _number("lines", lines, 0), follow)


@_task
def doctor(context: Any, inventory: Text = None, backend: Text = None, only: Text = None) -> None:
    """Find problems and their fixes. Example: fab doctor

    It changes nothing, and works before the first deploy. Exits with 1 if it finds a problem.
    """
    with _lab(context, inventory, backend) as (lab, dialler):
        from testbed.deploy.doctor import doctor as examine

        examine(lab, dialler, only)
