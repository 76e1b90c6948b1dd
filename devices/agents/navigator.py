"""A target's estimation, from one step's inputs to its estimate. Replay runs this on recorded inputs."""

import math
from collections.abc import Sequence

from devices.methods.estimating import Estimation
from smc.messages import EndService, MessageA, MessageB
from smc.noise import PROCESS_STEP
from smc.plain import direct_measurement
from testbed.recording.record_kinds import Estimate, StepInput
from testbed.schema.plan import Plan
from testbed.schema.plugins import PluginValues


class OnboardFilter:
    """The plan's estimator, fed with a target's readings."""

    def __init__(self, name: str, plan: Plan, first: StepInput, loaded: Estimation | None = None) -> None:
        assert first.initial is not None
        noise, figures = plan.noise, plan.figures if plan.estimator == "robust" else None
        Q = [q * plan.dt / PROCESS_STEP for q in figures.robust_process] if figures else list(noise.process)
        fitted = figures.onboard if figures else {}
        self._heading_variance = fitted.get("heading") or noise.heading_variance
        self._speed_variance = fitted.get("speed") or noise.speed_variance
        self._drops_repeats, self._last_fix = plan.estimator == "robust", list[float]()
        self.estimation = loaded or Estimation(name, plan)
        self.estimator = self.estimation.estimator(Q, first.initial, [noise.initial] * 4, figures)

    def step(self, inputs: StepInput) -> None:
        """Predict, and update from the onboard readings."""
        estimator = self.estimator
        if inputs.initial is None:
            estimator.predict(inputs.control, inputs.doubt)
        rows: list[tuple[int, float, float]] = []
        # `robust` leaves out a frozen fix, but could not tell one that has been carried to the step.
        if (position := inputs.position) and not (self._drops_repeats and position.value == self._last_fix):
            self._last_fix = position.value
            # A fix is up to 30 ms old, which at speed is several times its noise; carry it to the step.
            _, _, heading, speed = estimator.listed_state()
            driven = speed * (inputs.time - position.captured)
            rows.append((0, position.value[0] + driven * math.cos(heading), position.variance))
            rows.append((1, position.value[1] + driven * math.sin(heading), position.variance))
        if inputs.heading is not None:
            rows.append((2, inputs.heading.value[0], self._heading_variance + inputs.heading.variance))
        if inputs.speed is not None:
            rows.append((3, inputs.speed.value[0], self._speed_variance + inputs.speed.variance))
        estimator.update(direct_measurement(rows))


class Navigator:
    """The filter that the car steers on, and a second one that is never helped, for comparison."""

    def __init__(
        self, name: str, plan: Plan, first: StepInput, loaded: Sequence[Estimation | None] = (None, None)
    ) -> None:
        """`loaded` is the two filters' code, where there is no time to load it now."""
        self._name, self._plan, self._input = name, plan, first
        self._answer: MessageB | None = None
        self._filter, self._alone = (OnboardFilter(name, plan, first, one) for one in loaded)
        self._assisted = self._filter.estimator

    @property
    def state(self) -> list[float]:
        """The best estimate of the current step."""
        return self._assisted.listed_state()

    def step(self, inputs: StepInput) -> MessageA | EndService | None:
        """Predict and update from the onboard readings, and give what is to be sent to the SMC."""
        had_service, self._input, self._answer = self._input.level is not None, inputs, None
        self._filter.step(inputs)
        if inputs.level is not None:
            return self._assisted.request(self._name, inputs.step, inputs.time, inputs.level, inputs.ceiling)
        return self.end() if had_service else None

    def accept(self, b: MessageB) -> None:
        """Take the SMC's answer to the current step. A malformed one only raises `SmcError`."""
        self._assisted.accept(b)
        self._answer = b

    def end(self) -> EndService:
        """The message that closes the service session."""
        return self._assisted.end(self._name)

    def recorded(self) -> list[PluginValues]:
        """What the plug-ins of the filter that the car steers on have recorded since this was last asked."""
        self._alone.estimation.recorded()
        return self._filter.estimation.recorded()

    def close(self, round_trip: float | None = None) -> Estimate:
        """Finish the step, once. The second filter runs only now, so that it never delays Message A."""
        self._alone.step(self._input)
        inputs, b = self._input, self._answer
        covariance, certified = self._assisted.listed_spread()
        return Estimate(
            step=inputs.step,
            time=inputs.time,
            state=self.state,
            covariance=covariance,
            certified=certified,
            onboard=self._alone.estimator.listed_state(),
            requested=None if inputs.level is None else self._plan.box(inputs.level),
            missed=inputs.level is not None and b is None,
            round_trip=round_trip,
            offered=b.offered if b else [],
            rejected=b.rejected if b else [],
            payments=b.payments if b else {},
            verdict=b.verdict if b else None,
        )
