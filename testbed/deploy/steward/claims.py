"""Who holds this install folder's devices. A claim counts only while something alive stands behind it.

`agents/NAME/owner.json` names the hub that last started an agent, and the agent itself says whether it is in
a run or a sweep, and when it last heard that hub. A command that is changing things has a locked file in
`claims/`.
"""

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from testbed.deploy.steward.facts import reach
from testbed.deploy.steward.history import access_of
from testbed.deploy.steward.seals import replace_file
from testbed.deploy.steward.service import Service, services
from testbed.deploy.steward.store import alone

LAPSE = 60.0  # without a word from its hub, after which an agent is anyone's
COMMAND_LAPSE = 900.0  # the same for a command, which may be downloading wheels
OWNER = "owner.json"

Claim = dict[str, Any]  # as `testbed.deploy.holders.Holder`


class Claims:
    """As seen by one hub, a `testbed.lab.identity.Hub` with the time by its clock as `since`."""

    def __init__(self, root: Path, service: Service, hub: dict[str, Any]) -> None:
        self._root, self._service, self._hub = root, service, hub
        self._reservation: IO[str] | None = None

    def holder(self) -> Claim | None:
        """The strongest claim that is not this hub's own."""
        claims = [*self._commands(), *filter(None, map(self._claim_on, services(self._root)))]
        return max(claims, key=lambda claim: (bool(claim["doing"]), not claim["lapsed"]), default=None)

    def is_owner(self) -> bool:
        """Whether this hub is on record as the owner, and nobody else is."""
        recorded = _read(self._service.folder / OWNER).get("id")
        return recorded == self._hub["id"] and not self.rivals()

    def rivals(self) -> list[Service]:
        """Other hubs' agents under other names, which would share the device's ports with ours."""
        others = [other for other in services(self._root) if other.folder.name not in self._hub["names"]]
        return [other for other in others if self._foreign_owner(other)]

    def reserve(self, doing: str) -> Claim | None:
        """Keep other hubs' commands out until this one ends, and give `holder` as of then."""
        try:
            (self._root / "claims").mkdir(parents=True, exist_ok=True)
        except OSError:  # staging says what to do about a folder that cannot be written
            return self.holder()
        with alone(self._root):
            holder = self.holder()
            if self._reservation is None and not (holder and holder["doing"]):
                self._reservation = (self._root / f"claims/{os.getpid()}.json").open("w", encoding="utf-8")
                fcntl.flock(self._reservation, fcntl.LOCK_EX)
                json.dump(self._record() | {"doing": doing}, self._reservation)
                self._reservation.flush()
        return holder

    def renew(self) -> None:
        """The hub has just spoken."""
        if self._reservation:
            os.utime(self._reservation.fileno())

    def close(self) -> None:
        """End the reservation."""
        if self._reservation:
            Path(self._reservation.name).unlink(missing_ok=True)
            self._reservation.close()

    def own(self) -> None:
        """Become the owner. Rivals stay stopped, at a boot too, until their hub takes the device back."""
        for rival in self.rivals():
            rival.stop()
            (rival.folder / "boot.sh").write_bytes(b"")
            (rival.folder / OWNER).unlink(missing_ok=True)
        replace_file(self._service.folder / OWNER, json.dumps(self._record()))

    def leave(self) -> None:
        """Stop this deployment's agent, and leave the device to anyone unless another of ours runs there."""
        if self._service.state()["running"]:
            self._service.stop()
        if not self._service.running() and not self._foreign_owner(self._service):
            (self._service.folder / OWNER).unlink(missing_ok=True)

    def _record(self) -> dict[str, Any]:
        return {"version": 1} | {key: self._hub[key] for key in ("id", "who", "host", "port", "since")}

    def _commands(self) -> Iterator[Claim]:
        for path in self._root.glob("claims/*.json"):
            with suppress(FileNotFoundError), path.open("rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except BlockingIOError:
                    record, silence = _read(path), time.time() - os.fstat(file.fileno()).st_mtime
                    if record.get("id") not in (None, self._hub["id"]) and silence < COMMAND_LAPSE:
                        yield record | {"lapsed": False}

    def _foreign_owner(self, service: Service) -> dict[str, Any] | None:
        owner, running = _read(service.folder / OWNER), service.running()
        if owner:
            return None if owner["id"] == self._hub["id"] else owner
        if running and running["deployment"] not in self._hub["deployments"]:  # version 1 recorded no owner
            access = {"host": "an unknown address", "port": 0} | access_of(self._root, running)
            return access | {"who": f"the hub at {access['host']}", "since": running["deployed"]}
        return None

    def _claim_on(self, service: Service) -> Claim | None:
        owner, running = self._foreign_owner(service), service.running()
        displaced = running and service.folder == self._service.folder and not self._service.is_ours(running)
        if owner is None and not displaced:
            return None
        presence = service.presence()
        if presence and (presence.get("reserved") or presence["run"]):
            doing, age = f"the run {presence['run']}", presence["run_for"]
            if presence.get("reserved"):
                doing, age = presence["reserved"], presence["reserved_for"]
            return (owner or self._hub) | {"doing": doing, "since": self._now() - age, "lapsed": False}
        if owner is None:
            return None
        if presence:
            lapsed = presence["hub_silent_for"] > LAPSE
        else:
            lapsed = not owner["port"] or reach(owner["host"], owner["port"]) is not None
        return owner | {"doing": None, "lapsed": lapsed}

    def _now(self) -> float:
        """By the asking hub's clock, since a Pi's may be anything."""
        return float(self._hub["since"] + time.monotonic() - self._hub["arrived"])


def _read(path: Path) -> dict[str, Any]:
    """A damaged record claims nothing."""
    try:
        record = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    return record if record.keys() >= {"id", "who", "host", "port", "since"} else {}
