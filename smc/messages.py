"""What vehicles, sensors and the center say to each other. Times are seconds on the lab's one timeline."""

import math
from typing import Literal

from msgspec import Struct

from smc.checks import SmcError, check_covariance, check_vector
from smc.levels import Level

Verdict = Literal["met", "unmet", "infeasible"]


class Measurement(Struct, frozen=True):
    """y = C x + v, where v has covariance V. It may have no rows."""

    C: list[list[float]]
    V: list[list[float]]
    y: list[float]

    def check(self, size: int, finest: float = 0.0) -> None:
        """Raise `SmcError` unless this fits a state of `size` dimensions and claims no σ below `finest`."""
        check_vector(self.y, len(self.C), "y")
        for row in self.C:
            check_vector(row, size, "a row of C")
        variances = check_covariance(self.V, len(self.C), "V")
        for row, variance in zip(self.C, variances, strict=True) if finest else ():
            if variance < (finest * math.hypot(*row)) ** 2:
                raise SmcError(f"V claims an accuracy finer than {finest:g}")


class ErrorSource(Struct, frozen=True, array_like=True):
    """An external sensor whose persistent error the `robust` estimator keeps in its state."""

    name: str
    size: int
    correlation_time: float
    idle: float = 0.0
    """Seconds since it was last bought."""
    axes: tuple[int, ...] = ()
    """Empty, except in recordings of the first release."""


class Persistence(Struct, frozen=True, array_like=True):
    """How an onboard sensor errs, in shares of its declared variance."""

    white: float
    share: float
    """The part that persists."""
    time: float
    """For how long."""


class ErrorStates(Struct, frozen=True, omit_defaults=True):
    """The `robust` estimator's states beyond the vehicle's own: the onboard errors, then the sources'."""

    sources: list[ErrorSource]
    mean: list[float]
    covariance: list[float]
    """Empty, except in recordings of the first release."""
    factor: bytes = b""
    """Their rows of P's Cholesky factor, each up to the diagonal, joined, as little-endian 32-bit floats."""
    conditions: tuple[int, ...] = ()
    """The likeliest condition of the fix, the IMU and the encoder, which decides what errors they have."""
    persistence: tuple[Persistence, ...] = ()
    """Of those three, in Message A."""


class Motion(Struct, frozen=True):
    """What the center needs to relate a late measurement to the present."""

    dt: float
    process: list[float]
    """diag Q for one step."""
    trail: list[list[float]]
    """How the state changed in each recent step, newest first."""
    bend: float = 0.0
    """∂heading/∂speed of the newest step."""


class MessageA(Struct, frozen=True, omit_defaults=True):
    """A vehicle's request for one step. The first opens its session."""

    vehicle: str
    step: int
    time: float
    onboard: Measurement
    prior: list[float]
    covariance: list[list[float]]
    level: Level
    ceiling: float | None = None
    """The most that this step may cost."""
    accepted: int | None = None
    """The step of the last Message B that the vehicle used. Only those are charged."""
    angles: tuple[int, ...] = (2,)
    """The indices of the state that wrap."""
    ignored: tuple[int, ...] = ()
    """The rows of `onboard` that the `robust` estimator found frozen."""
    errors: ErrorStates | None = None
    motion: Motion | None = None


class MessageC(Struct, frozen=True, omit_defaults=True):
    """A sensor's offer of one measurement of one vehicle."""

    sensor: str
    vehicle: str
    frame: int
    captured: float
    measurement: Measurement
    cost: float
    inflation: float = 1.0
    """The factor by which the sensor raised V above what it claims at confidence 1."""
    anchor: tuple[float, float, float] | None = None
    """If given, y is the distance from this point to (x, y, 0), and C is empty: see `smc.ranges`."""


class MessageB(Struct, frozen=True, omit_defaults=True):
    """The center's answer to one Message A. The first is the session's acknowledgement."""

    vehicle: str
    step: int
    estimate: list[float]
    covariance: list[list[float]]
    cost: float
    bounds: list[float]
    """The certified box k*."""
    selected: list[str]
    payments: dict[str, float]
    verdict: Verdict
    offered: list[str]
    """The sensors that had a live offer."""
    rejected: list[str]
    """Those of them that were outliers, or whose sensor is more likely faulty than sound."""
    capped: bool
    """Whether the ceiling changed the choice."""
    optimal: bool
    """Whether the choice is proven to be the cheapest that meets the selector's constraint."""
    errors: ErrorStates | None = None


class EndService(Struct, frozen=True):
    """A vehicle closes its session."""

    vehicle: str
    accepted: int | None = None
    time: float | None = None
    """The time of its last request, so that one overtaken by this message does not reopen the session."""


class Refusal(Struct, frozen=True):
    """Why a message was not used."""

    sender: str
    reason: str
