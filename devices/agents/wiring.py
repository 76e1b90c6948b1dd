"""What the real-time host asks of whatever its agent is wired to. Times are its own monotonic clock."""

import math
from collections.abc import Iterable

from msgspec import Struct

from devices.agents.part import Output
from devices.readings import Scene
from testbed.bus.messages import Wires
from testbed.recording.record_kinds import DriveCommand, Estimate
from testbed.schema.events import Event
from testbed.schema.plan import Plan

NO_WORLD = "The virtual world on the hub has not answered: see `fab logs --only world`."


class Equipment:
    """Nothing at all, as for the SMC."""

    wake = math.inf  # when `poll` is next due, if none of `filenos` is readable before

    @property
    def problem(self) -> str | None:
        """What is wrong, with the fix."""
        return None

    @property
    def board_problem(self) -> str | None:
        """Why a command may not reach the drive board, or not be obeyed."""
        return None

    @property
    def bodies(self) -> dict[int, str]:
        """The rigid bodies that Motive lists."""
        return {}

    def filenos(self) -> list[int]:
        """What to wait on."""
        return []

    def poll(self, now: float, needed: bool = False) -> Iterable[Output]:
        """Readings, addressed to `HOST`, and messages for the bus. They are `needed` just before a step."""
        return ()

    def hear(self, message: Wires | Scene) -> None:
        """Take word from the virtual world."""

    def look(self) -> Struct | None:
        """The newest image or frame."""
        return None

    def begin(self, run: str, plan: Plan) -> None:
        """A run is being prepared."""

    def apply(self, event: Event) -> None:
        """A scripted event has taken effect."""

    def drive(self, command: DriveCommand) -> None:
        """Command the drive board."""

    def publish(self, estimate: Estimate, age: float) -> None:
        """Tell the lab's own programs of a step that was so long ago."""

    def end(self) -> None:
        """The run is over."""

    def close(self) -> None:
        """The process is ending."""
