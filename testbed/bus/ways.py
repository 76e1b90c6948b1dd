"""Which way each kind of message travels. A kind that is not named here must arrive, and goes over TCP."""

import math
from typing import NamedTuple


class Patience(NamedTuple):
    """How long a message may wait to share another's datagram, which spares the air and a Pi's waking."""

    at_sender: float = 0.0
    at_broker: float = 0.0


# What is worthless when late goes as a datagram.
DATAGRAMS = {
    b"Heartbeat": Patience(at_broker=0.025),  # for the next fix or pose; it counts from when it was sent
    b"Truth": Patience(),
    b"Fix": Patience(),
    b"MessageA": Patience(),
    b"MessageB": Patience(),
    b"MessageC": Patience(),
    b"Start": Patience(),
    b"Cue": Patience(),
    b"Bound": Patience(),
    b"Beacon": Patience(at_broker=0.03),  # it is set beside camera frames, which are older than that
    b"Progress": Patience(at_sender=0.01),
    b"Odometry": Patience(at_sender=0.03),
    b"Status": Patience(at_sender=0.05),
    b"Scene": Patience(at_sender=0.1),  # between runs; in one, it is sent and not posted
    b"Wires": Patience(at_broker=0.1),
}
AT_ONCE = Patience()

# These go both ways at once, and count when the first arrives.
STOPS = {b"Estop", b"Stopped", b"Stop", b"Finish"}


def tells_of_a_stop(message: object) -> bool:
    """A `Progress` with a halt and a `Heartbeat` that says hold go both ways too."""
    return bool(getattr(message, "halt", None) or getattr(message, "hold", None))


# The runner gives up an agent whose `Progress` stays away, so over a network it is in this many datagrams.
COPIES = {b"Progress": 3}

TWINS_APART = 2.0  # a stop that comes the other way later than this counts again, which does no harm
_TWINS_KEPT = 64


class Twins:
    """Tells a stop's second arrival, by the other way, from its sender's repeating it."""

    def __init__(self) -> None:
        self._leads: dict[bytes, tuple[int, float]] = {}  # by frame: how far the datagrams are ahead

    def is_second(self, frame: bytes, datagram: bool, now: float) -> bool:
        """Count an arrival."""
        lead, heard = self._leads.pop(frame, (0, -math.inf))
        lead, step = lead if now - heard < TWINS_APART else 0, 1 if datagram else -1
        if lead + step:
            self._leads[frame] = lead + step, now
        if len(self._leads) > _TWINS_KEPT:
            del self._leads[next(iter(self._leads))]
        return lead * step < 0
