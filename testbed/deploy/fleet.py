"""A lab's processes on their hosts, and doing something to all of them at once."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from testbed.bus.routes import BROKER, CENTER, MOCAP, WORLD
from testbed.deploy.holders import Holder
from testbed.deploy.link import Link, LocalLink, steward_command
from testbed.deploy.needs import SYSTEM_MODULES, Facts, sought_modules, uses_system_packages
from testbed.deploy.ssh import Dialler
from testbed.deploy.steward.service import folders_of
from testbed.errors import InputError, LabError, say
from testbed.lab.identity import Hub, this_hub
from testbed.lab.opening import Lab

DEFAULT_ROOT = "~/smc-testbed"
LOCAL_ROOT = "installed"  # in the lab's state folder
FRESH = 0.5  # an agent whose clock was in step with the broker's this recently is on the bus

Result = TypeVar("Result")
_telling = threading.Lock()


class Setup(Struct, frozen=True):
    """All that a process is started from."""

    release: str
    configuration: str
    module: str
    python: str
    venv: str | None  # None to run on `python` itself
    deployed: float = 0.0  # when, by the hub's clock; the same for all that one deploy changed
    environment: dict[str, str] | None = None  # None to take that of whoever starts it

    def same_as(self, other: "Setup | None") -> bool:
        """Whether they differ at most in when they were deployed."""
        return other is not None and self == msgspec.structs.replace(other, deployed=self.deployed)


class Presence(Struct, frozen=True):
    """An agent, as `testbed.lab.presence` tells of it."""

    joined: bool
    hub_silent_for: float
    problem: str | None

    @property
    def on_bus(self) -> bool:
        """Whether the broker is returning its echoes."""
        return self.joined and self.hub_silent_for < FRESH


class State(Struct, frozen=True):
    """A process, as `steward.service.Service.state` tells of it."""

    history: list[Setup] = []
    damaged_history: str | None = None  # its path
    running: Setup | None = None
    presence: Presence | None = None
    restarts: int = 0
    last_exit: str | None = None

    @property
    def current(self) -> Setup | None:
        """The newest setup that passed its check."""
        return self.history[-1] if self.history else None


class Failures(LabError):
    """What went wrong, process by process."""

    def __init__(self, errors: dict[str, LabError], outcome: str = "") -> None:
        names: dict[str, list[str]] = {}
        for name, error in errors.items():
            names.setdefault(str(error), []).append(name)
        lines = [f"{', '.join(who)}: {text}" for text, who in names.items()]
        super().__init__("\n".join(filter(None, [*lines, outcome])))
        self.errors = errors
        self.exit_status = max(error.exit_status for error in errors.values())


class Member:
    """One process of the lab, and the connection to its steward."""

    def __init__(self, lab: Lab, name: str) -> None:
        self.lab, self.name = lab, name
        self.device = lab.inventory.devices.get(name)
        self.host = self.device.host if self.device and lab.backend != "virtual" else None
        self.state = State()
        self.holder: Holder | None = None  # another hub's claim on its host
        self.owned = True  # whether its host has this hub on record
        self.made: set[str] = set()  # the folders that this command had to make, or make anew, for it
        self.link: Link | LocalLink
        self.login = ""  # what there is to say about how its host was reached
        self._stack = ExitStack()

    def connect(self, dialler: Dialler, hub: Hub) -> None:
        """Start its steward and learn its state."""
        if self.host is None:
            self.link = LocalLink(self.lab.state / LOCAL_ROOT, self.name, self._stack)
        else:
            settings = self.lab.ssh(self.name)
            python = settings.python or "python3"
            command = steward_command(python, settings.root or DEFAULT_ROOT, self.name)
            pipe, self.login = self._stack.enter_context(dialler.run(self.name, command))
            self.link = Link(pipe, self.host, python)
            known = self.link.call("introduce", hub=msgspec.to_builtins(hub) | {"since": time.time()})
            self.holder, self.owned = msgspec.convert(known["holder"], Holder | None), known["owned"]
        if file := self.refresh().damaged_history:
            self.tell(
                f"warning: {file} is damaged. `fab deploy` begins a new one, with nothing to roll back to."
            )

    def reserve(self, doing: str, take_over: bool) -> None:
        """Keep other hubs off its host until the connection closes, or say who has it."""
        if self.host:
            self.holder = msgspec.convert(self.link.call("reserve", doing=doing), Holder | None)
            if self.holder and (refusal := self.holder.refusal(take_over)):
                raise refusal

    def runs(self, setup: Setup) -> bool:
        """Whether it runs this, from files that have not been replaced under it."""
        return self.state.running == setup and self.made.isdisjoint(folders_of(msgspec.to_builtins(setup)))

    def refresh(self) -> State:
        """Learn its state afresh."""
        self.state = msgspec.convert(self.link.call("state"), State)
        return self.state

    def facts(self) -> Facts:
        """Probe its host."""
        device, wanted = self.device, dict[str, object](modules=())
        if device and self.host:
            wanted["typed"] = {name: str(value) for name, value in device.environment.items()}
        if device and uses_system_packages(self.lab, device):
            wanted |= {"modules": SYSTEM_MODULES, "sought": sought_modules(device)}
        return msgspec.convert(self.link.call("describe", None, **wanted), Facts)

    def cannot_reach_hub(self, port: int) -> str | None:
        """Why its host cannot connect to this port of the hub, with the fix."""
        address = self.lab.inventory.hub.address
        if self.host is None or (reason := self.link.call("reach", host=address, port=port)) is None:
            return None
        return (
            f"{self.host} cannot reach the hub at {address}:{port} ({reason}). Set `hub.address` to this "
            "machine as the devices see it, and open that port in its firewall."
        )

    def tell(self, text: str) -> None:
        """Report its progress."""
        with _telling:
            say(f"{self.name}: {text}")

    def close(self) -> None:
        """Hang up, on which the steward takes back a setup that is still on trial."""
        self._stack.close()


def hub_names(lab: Lab) -> list[str]:
    """The processes that run on the hub on every backend, and the virtual world where there is one."""
    return [BROKER, CENTER, MOCAP] + [WORLD] * (lab.backend != "hardware")


def choose(lab: Lab, only: str | None) -> list[str]:
    """The names that `--only` selects, in the lab's order."""
    names = [*hub_names(lab), *lab.inventory.devices]
    if only is None:
        return names
    groups = {"hub": hub_names(lab)} | {name: [name] for name in names}
    typed = [only] if only in groups else [name.strip() for name in only.split(",")]
    if unknown := [name for name in typed if name not in groups]:
        raise InputError(f"--only: {lab.file.name} has no {unknown[0]!r}. Choose from {', '.join(groups)}.")
    return [name for name in names if any(name in groups[choice] for choice in typed)]


def each(
    members: Iterable[Member], action: Callable[[Member], Result]
) -> tuple[dict[str, Result], dict[str, LabError]]:
    """Do it to all in parallel: the results, and the errors. Ctrl-C does not wait for a slow host."""
    outcomes: dict[str, Any] = {}

    def work(member: Member) -> None:
        try:
            outcomes[member.name] = action(member)
        except OSError as error:
            outcomes[member.name] = LabError(str(error))
        except Exception as error:
            outcomes[member.name] = error

    threads = {member.name: threading.Thread(target=work, args=[member], daemon=True) for member in members}
    for thread in threads.values():
        thread.start()
    for name, thread in threads.items():
        thread.join()
        if isinstance(outcomes[name], Exception) and not isinstance(outcomes[name], LabError):
            raise outcomes[name]
    errors = {name: outcomes[name] for name in threads if isinstance(outcomes[name], LabError)}
    return {name: outcomes[name] for name in threads if name not in errors}, errors


def every(
    members: Iterable[Member], action: Callable[[Member], Result], outcome: str = ""
) -> dict[str, Result]:
    """As `each`, but any error is raised, followed by `outcome`."""
    results, errors = each(members, action)
    if errors:
        raise Failures(errors, outcome)
    return results


class Fleet:
    """Connections to the named processes' hosts, for as long as the `with` block lasts."""

    def __init__(self, lab: Lab, names: Iterable[str], dialler: Dialler, changing: bool = False) -> None:
        self.lab = lab
        self._all = [Member(lab, name) for name in dict.fromkeys(names)]
        self._dialler, self._hub = dialler, this_hub(lab, create=changing)
        self.members: list[Member] = []  # those that were reached
        self.unreached: dict[str, LabError] = {}

    def __enter__(self) -> "Fleet":
        _, self.unreached = each(self._all, lambda member: member.connect(self._dialler, self._hub))
        self.members = [member for member in self._all if member.name not in self.unreached]
        return self

    def __exit__(self, *_: object) -> None:
        each(self._all, Member.close)

    def require_all(self) -> None:
        """Refuse to go on without every host."""
        if self.unreached:
            raise Failures(self.unreached, "Nothing was changed. `--only NAME,NAME` leaves a device out.")
