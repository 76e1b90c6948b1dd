"""Which way each kind of message travels. A kind that is not named here must arrive, and goes over TCP."""

import math

# What is worthless when late goes as a datagram. The number is how long it may wait to share another's.
DATAGRAMS = {
    b"Heartbeat": 0.0,
    b"Truth": 0.0,
    b"Fix": 0.0,
    b"MessageA": 0.0,
    b"MessageB": 0.0,
    b"MessageC": 0.0,
    b"Scene": 0.0,
    b"Start": 0.0,
    b"Cue": 0.0,
    b"Bound": 0.0,
    b"Progress": 0.0,
    b"Beacon": 0.03,  # it is set beside camera frames, which are older than that
    b"Odometry": 0.03,
    b"Status": 0.05,
    b"Wires": 0.1,
}

# These go both ways at once, and count when the first arrives.
STOPS = {b"Estop", b"Stopped", b"Stop", b"Finish"}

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
