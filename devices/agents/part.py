"""The shape of all agent logic: readings, messages and the time go in, and addressed messages come out."""

import math
from collections.abc import Iterable
from typing import ClassVar

from msgspec import Struct

from testbed.bus.messages import Halt, Held
from testbed.schema.events import Event

# Addresses beside the peers' names, none of which can hold a '/'.
ALL = ""  # everybody who may hear this kind of message
RECORD = "/recording"
BOARD = "/drive board"
HOST = "/host"  # the sender of readings

Output = tuple[Struct, str]
Outputs = Iterable[Output]

RESOLUTION = 1e-6  # hosts round the time to whole microseconds, so that a recording holds it exactly


def is_due(time: float, now: float) -> bool:
    """Whether `time` has come, allowing for the hosts' rounding."""
    return time <= now + RESOLUTION


def overtaken(time: float, newest: float) -> bool:
    """Whether a datagram came after a later one. One that is far behind is of another run's timeline."""
    return 0.0 < newest - time < 1.0


class Part:
    """One job of an agent. A vehicle that drives and watches has two."""

    hears: ClassVar[tuple[type, ...]] = ()
    wake = math.inf  # when `tick` is next due
    halt: Halt | None = None  # these two are for a part that drives, and so hears `Halt`
    held: Held | None = None

    def waiting_for(self, now: float) -> str | None:
        """What it still needs before the run can begin."""
        return None

    def begin(self, now: float, start: float) -> None:
        """The scenario's time zero is `start`."""

    def apply(self, now: float, event: Event) -> None:
        """A scripted event for this device is due."""

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        """Take a message or a reading of one of the kinds in `hears`."""
        return ()

    def tick(self, now: float) -> Outputs:
        """Do what was due at `wake`, and move `wake` on."""
        return ()
