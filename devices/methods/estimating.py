"""The plan's motion model and estimator, for one car."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from smc.checks import Array, as_array, check_covariance, check_vector
from smc.estimator import ESTIMATORS, Estimator, make_estimator
from smc.filters import Assisted
from smc.models import MODELS, Bicycle, Model, Unicycle, Vector
from smc.noise import NoiseFigures
from testbed.plugins import Context
from testbed.plugins.kinds import Kind
from testbed.plugins.plugin import Plugin
from testbed.schema.inventory import Device
from testbed.schema.plan import AXES, Plan
from testbed.schema.plugins import PluginValues

OWN = len(AXES)
MODEL = Kind("model", MODELS, ("step", "jacobian", "angles"), takes=("wheelbase",))
ESTIMATOR = Kind(
    "estimator",
    {name: partial(make_estimator, name) for name in ESTIMATORS},
    ("state", "covariance", "predict", "update"),
    takes=("model", "Q", "state", "covariance", "dt"),
)


class Estimation:
    """Makes one car's model and estimator, each from a copy of its code that nothing else uses."""

    def __init__(self, name: str, plan: Plan) -> None:
        self._plan, self._device = plan, plan.devices[name]
        self._model, self._estimator = (
            Plugin(kind, plan.use(kind.name), Context(kind.name, name, self._device, plan.seed))
            for kind in (MODEL, ESTIMATOR)
        )

    def model(self) -> Model:
        """The motion model, whose control is what this car is commanded with."""
        model = self._model.build(self._device.wheelbase)
        if type(model) is Unicycle or (type(model) is Bicycle and self._device.is_differential):
            return own_model(self._device)
        return model if self._model.is_built_in else _CheckedModel(self._model)

    def estimator(
        self,
        Q: Sequence[float],
        state: Sequence[float],
        variances: Sequence[float],
        figures: NoiseFigures | None,
    ) -> Estimator:
        """The estimator. `Q` and `variances` are diagonals."""
        plan, plugin, model = self._plan, self._estimator, self.model()
        if plugin.is_built_in:
            settings = {"dt": plan.dt, "p": plan.p, "figures": figures, "certificate": plan.certificate}
            built_in: Estimator = plugin.code(model, Q, state, variances, **settings)
            return built_in
        plugin.build(model, np.diag(Q), np.array(state, dtype=float), np.diag(variances), plan.dt)
        return Assisted(_CheckedFilter(plugin), model, np.diag(Q), plan.dt, plan.p, plan.certificate)

    def recorded(self) -> list[PluginValues]:
        """What the two have recorded since this was last asked."""
        return self._model.context.take() + self._estimator.context.take()


def own_model(device: Device) -> Model:
    """A unicycle that turns at the rate which a steering angle gives is the bicycle, so the car decides."""
    return Unicycle() if device.is_differential else Bicycle(device.wheelbase)


class _CheckedModel:
    def __init__(self, plugin: Plugin) -> None:
        self._plugin = plugin
        self.angles = plugin.judge(_angles, plugin.instance.angles, plugin.code)

    def step(self, state: Vector, control: Vector, dt: float) -> Array:
        return self._ask(self._plugin.instance.step, (OWN,), state, control, dt)

    def jacobian(self, state: Vector, control: Vector, dt: float) -> Array:
        return self._ask(self._plugin.instance.jacobian, (OWN, OWN), state, control, dt)

    def _ask(
        self, method: Callable[..., Any], shape: tuple[int, ...], state: Vector, control: Vector, dt: float
    ) -> Array:
        check = partial(_finite, name="its answer", shape=shape)
        return self._plugin.ask(check, method, np.array(state, dtype=float), list(control), dt)


class _CheckedFilter:
    """Looks at the estimate after every call, so that the method which spoils it gets the blame."""

    def __init__(self, plugin: Plugin) -> None:
        self._plugin = plugin
        self._look(plugin.code)

    def predict(self, control: Vector) -> None:
        self._plugin.run(self._plugin.instance.predict, control)
        self._look(self._plugin.instance.predict)

    def update(self, y: Array, C: Array, V: Array, onboard: bool) -> None:
        self._plugin.run(self._plugin.instance.update, y, C, V, onboard)
        self._look(self._plugin.instance.update)

    def _look(self, after: Any) -> None:
        own = self._plugin.instance
        held = self._plugin.run(lambda: (own.state, own.covariance))
        self.state, self.covariance = self._plugin.judge(_estimate, held, after)


def _estimate(held: tuple[Any, Any]) -> tuple[Array, Array]:
    state = as_array(held[0], "`state`", 1)
    if (size := len(state)) < OWN:
        raise ValueError(f"`state` must begin with {', '.join(AXES)}, but has {size} entries")
    covariance = _finite(held[1], "`covariance`", (size, size))
    check_covariance(covariance[:OWN, :OWN].tolist(), OWN, "`covariance`")
    if max(np.abs(_finite(state, "`state`", (size,))[:OWN]).max(), covariance[0, 0], covariance[1, 1]) > 1e8:
        raise ValueError("the estimate has diverged")
    return state, covariance


def _finite(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    array = np.array(value, dtype=float)
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}")
    check_vector(array.ravel().tolist(), array.size, name)
    return array


def _angles(angles: Any) -> tuple[int, ...]:
    if not isinstance(angles, tuple | list) or not all(index in range(OWN) for index in angles):
        raise ValueError(f"`angles` must list indices of the state, such as (2,), not {angles!r}")
    return tuple(map(int, angles))
