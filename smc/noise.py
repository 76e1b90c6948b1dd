"""The noise figures that the `robust` estimator runs on, as `calibration.noise` fits them."""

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
        _check_persistence(self)

    @property
    def lasting(self) -> float:
        """The share that persists for any time at all."""
        return self.correlated_share if self.correlation_time else 0.0


class OnboardNoise(Struct, frozen=True, forbid_unknown_fields=True):
    """How long the IMU's or the encoder's error lasts. The defaults serve one that was never calibrated."""

    correlation_time: float = 10.0
    correlated_share: float = 0.1

    def __post_init__(self) -> None:
        _check_persistence(self)


def _check_persistence(noise: CameraNoise | OnboardNoise) -> None:
    check_cost(noise.correlation_time, "correlation_time")
    if not 0 <= noise.correlated_share < 1:
        raise SmcError(f"correlated_share must be at least 0 and below 1, not {noise.correlated_share}")


class NoiseFigures(Struct, frozen=True, forbid_unknown_fields=True):
    """A lab's noise: its cars' motion, their onboard sensors and each camera."""

    process: list[float] = field(default_factory=lambda: [2e-5, 2e-5, 1e-4, 2e-4])
    """diag Q for a step of `PROCESS_STEP`."""
    onboard: dict[str, float] = field(default_factory=dict)
    """Variances of the healthy `position`, `heading` and `speed` readings, which go into V."""
    cameras: dict[str, CameraNoise] = field(default_factory=dict)
    persistence: dict[str, OnboardNoise] = field(default_factory=dict)
    """Of `heading` and `speed`. The fix's is found while driving: a healthy run says nothing of it."""

    def __post_init__(self) -> None:
        check_vector(self.process, 4, "process")
        for variance in self.process:
            check_cost(variance, "process")
        for name, variance in self.onboard.items():
            if name not in ("position", "heading", "speed"):
                raise SmcError(f"unknown onboard sensor {name!r}; choose from position, heading, speed")
            check_cost(variance, f"onboard.{name}")
        for name in sorted(self.persistence.keys() - {"heading", "speed"}):
            raise SmcError(f"no persistence can be given for {name!r}; choose from heading, speed")

    def camera(self, name: str) -> CameraNoise:
        return self.cameras.get(name, _UNCALIBRATED)


_UNCALIBRATED = CameraNoise()
