"""The noise figures that the `robust` estimator runs on, as `calibration.noise` fits them."""

import math

from msgspec import Struct, field

from smc.checks import SmcError, check_cost, check_vector

PROCESS_STEP = 0.05
"""The step, in seconds, that `NoiseFigures.process` is given for."""


class CameraNoise(Struct, frozen=True, forbid_unknown_fields=True):
    """How one external sensor errs. The defaults serve a sensor that was never calibrated."""

    bias: tuple[float, float] = (0.0, 0.0)
    """Its mean error in the world's x and y, which is taken off every offer."""
    variance: float = 0.0
    """Its variance per axis at confidence 1. No offer counts for less than this times its `inflation`."""
    latency: float = 0.07
    """From capture to arrival. Offers carry their capture time, so this only extends how long they keep."""
    latency_jitter: float = 0.005
    """σ of the capture time."""
    correlation_time: float = 5.0
    """The time constant of the part of its error that persists. Zero means that none does."""
    correlated_share: float = 0.75
    """The share of an offer's variance that persists."""

    def __post_init__(self) -> None:
        check_vector(self.bias, 2, "bias")
        for name in ("variance", "latency", "latency_jitter"):
            check_cost(getattr(self, name), name)
        check_cost(self.correlation_time, "correlation_time")
        if not 0 <= self.correlated_share < 1:
            raise SmcError(f"correlated_share must be at least 0 and below 1, not {self.correlated_share}")

    @property
    def lasting(self) -> float:
        """The share that persists for any time at all."""
        return self.correlated_share if self.correlation_time else 0.0


class LastingError(Struct, frozen=True, forbid_unknown_fields=True):
    """The part of an IMU's or encoder's error that persists. The defaults serve an uncalibrated one."""

    variance: float = 2e-5
    correlation_time: float = 10.0

    def __post_init__(self) -> None:
        check_cost(self.variance, "variance")
        if not 0 < self.correlation_time < math.inf:
            raise SmcError(f"correlation_time must be a positive time, not {self.correlation_time}")


class NoiseFigures(Struct, frozen=True, forbid_unknown_fields=True):
    """A lab's noise: its cars' motion, their onboard sensors and each camera."""

    process: list[float] = field(default_factory=lambda: [2e-5, 2e-5, 1e-4, 2e-4])
    """diag Q for a step of `PROCESS_STEP`."""
    onboard: dict[str, float] = field(default_factory=dict)
    """Variances of the healthy `position`, `heading` and `speed` readings, which go into V."""
    cameras: dict[str, CameraNoise] = field(default_factory=dict)
    lasting: dict[str, LastingError] = field(default_factory=dict)
    """Of `heading` and `speed`. The fix's is found while driving: a healthy run says nothing of it."""
    euler_share: float = 0.0
    """The share of `process` in x and y that is the error of Euler's step, which `robust` avoids."""

    def __post_init__(self) -> None:
        check_vector(self.process, 4, "process")
        for variance in self.process:
            check_cost(variance, "process")
        if not 0 <= self.euler_share < 1:
            raise SmcError(f"euler_share must be at least 0 and below 1, not {self.euler_share}")
        for name, variance in self.onboard.items():
            if name not in ("position", "heading", "speed"):
                raise SmcError(f"unknown onboard sensor {name!r}; choose from position, heading, speed")
            check_cost(variance, f"onboard.{name}")
        if others := sorted(self.lasting.keys() - {"heading", "speed"}):
            raise SmcError(f"no lasting error can be given for {others[0]!r}; choose from heading, speed")

    @property
    def robust_process(self) -> list[float]:
        """diag Q for `robust`'s finer step."""
        return [q * (1 - self.euler_share) for q in self.process[:2]] + list(self.process[2:])

    def camera(self, name: str) -> CameraNoise:
        return self.cameras.get(name, _UNCALIBRATED)


_UNCALIBRATED = CameraNoise()
