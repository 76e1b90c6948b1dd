"""The emergency stop: a latch in a lab's folder, and a message on every bus that was started from there.

It reads no inventory and takes no lock, so that neither a typing error nor a run can stand in its way.
"""

import time
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import zmq

from testbed.bus.messages import Estop, Roster, Stopped
from testbed.bus.peer import Bus
from testbed.errors import LabError
from testbed.lab.latch import STATE_NAME, set_latch, signature
from testbed.lab.latch import engaged as engaged
from testbed.lab.latch import release as release
from testbed.lab.process_table import ACCESS_NAME, read_access

PATIENCE = 1.5  # for a broker and its cars to answer
REPEAT = 0.02
NO_ANSWER = "its agent did not answer"


@dataclass
class Answer:
    """What came back from the bus of one deployment or run."""

    state: Path
    problem: str | None = "its bus did not answer"
    reached: bool = False  # the broker has passed the stop on, which we see by hearing it ourselves
    cars: dict[str, str | None] = field(default_factory=dict)  # for each, why it has not confirmed

    @property
    def confirmed(self) -> bool:
        """Whether every car has said that its board was told to stop."""
        return not (self.problem or any(self.cars.values()))

    def hear(self, sender: str, message: msgspec.Struct) -> None:
        """Take a message from that bus."""
        if isinstance(message, Roster):
            self.problem, self.cars = None, dict.fromkeys(message.cars, NO_ANSWER) | self.cars
        elif isinstance(message, Stopped):
            self.cars[sender] = message.problem
        elif not self.reached:
            self.reached = True
            self.problem = (
                self.problem and "its bus took the stop, but is too old to confirm it: run `fab deploy`"
            )


def engage(folder: Path, via: str = "testbed estop") -> int:
    """Stop every car and refuse new runs until `release`. Gives the number of buses that took the message."""
    return sum(answer.reached for answer in latch_and_tell(folder, via))


def latch_and_tell(folder: Path, via: str) -> list[Answer]:
    """The same, with each bus's answer."""
    who = signature(via)
    try:
        set_latch(folder, who)
    finally:  # a full disk must not keep the message from the cars
        answers = tell_cars([folder], who)
    return answers


def tell_cars(folders: Iterable[Path], who: str) -> list[Answer]:
    """Repeat the stop on every bus of these labs until its cars have confirmed, or patience is out."""
    answers = [
        Answer(file.parent) for folder in folders for file in (folder / STATE_NAME).glob(f"*/{ACCESS_NAME}")
    ]
    with ExitStack() as stack:
        waiting = []
        for answer in answers:
            try:
                if access := read_access(answer.state):
                    waiting.append((answer, stack.enter_context(Bus(access, [Estop, Roster, Stopped]))))
            except (OSError, ValueError, LabError, msgspec.DecodeError, zmq.ZMQError) as error:
                answer.problem = f"its files cannot be used ({error})"
        deadline, repeat_at = time.monotonic() + PATIENCE, 0.0
        while waiting and (now := time.monotonic()) < deadline:
            repeat, repeat_at = (True, now + REPEAT) if now >= repeat_at else (False, repeat_at)
            for answer, bus in waiting:
                if repeat or not answer.reached:
                    bus.send(Estop(who))
                for sender, message in bus.receive(0.002):
                    if not isinstance(message, Stopped) or message.who == who:
                        answer.hear(sender, message)
            waiting = [(answer, bus) for answer, bus in waiting if not (answer.reached and answer.confirmed)]
    return answers
