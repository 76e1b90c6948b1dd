"""The setups of one process that passed their check, newest last, of every deployment that has used it.

A deployment is one lab on one backend, and is named by its broker's public key.
"""

import json
from pathlib import Path
from typing import Any

from testbed.deploy.steward.seals import replace_file
from testbed.deploy.steward.store import Refusal

Setup = dict[str, Any]

VERSION = 2
DEPLOYMENTS = 8  # after this many others, one's setups are forgotten


def access_of(root: Path, setup: Setup) -> dict[str, Any]:
    """The `host`, `port` and `hub_key` of the bus that this setup joins, if that can still be read."""
    try:
        path = root / "configurations" / setup["configuration"] / "agent.json"
        return dict(json.loads(path.read_bytes())["access"])
    except (OSError, ValueError, KeyError):
        return {}


def labelled(root: Path, setup: Setup) -> Setup:
    """Version 1 did not say whose a setup was, but its configuration does."""
    return setup if "deployment" in setup else setup | {"deployment": access_of(root, setup).get("hub_key")}


class History:
    """That of one deployment, or with None, of all."""

    def __init__(self, root: Path, name: str, deployment: str | None) -> None:
        self._root, self._path = root, root / "agents" / name / "history.json"
        self.deployment = deployment

    def is_ours(self, setup: Setup) -> bool:
        """Whether it belongs to this deployment."""
        return self.deployment in (None, setup["deployment"])

    def read(self) -> list[Setup]:
        """Oldest first."""
        return list(filter(self.is_ours, self._all() or ()))

    def damaged(self) -> str | None:
        """The file's path, if it cannot be read. It then holds no setups."""
        return str(self._path) if self._all() is None else None

    def write(self, setups: list[Setup]) -> None:
        """Make these its setups, and the last of them what a boot starts."""
        if (known := self._all()) is None:
            self._path.replace(self._path.with_suffix(".damaged"))
        others = [setup for setup in known or () if not self.is_ours(setup)]
        recent = list(dict.fromkeys(setup["deployment"] for setup in reversed(others)))[:DEPLOYMENTS]
        kept = [setup for setup in others if setup["deployment"] in recent]
        kept += [setup | {"deployment": self.deployment} for setup in setups]
        replace_file(self._path, json.dumps({"version": VERSION, "setups": kept}, indent=1))

    def _all(self) -> list[Setup] | None:
        try:
            content = json.loads(self._path.read_bytes())
            if content["version"] > VERSION:
                raise Refusal(f"{self._path} was written by a newer smc-testbed. Upgrade this one.")
            return [labelled(self._root, setup) for setup in content["setups"]]
        except FileNotFoundError:
            return []
        except (ValueError, KeyError, TypeError):
            return None
