"""Motion models. The state is (x, y, heading, speed)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from smc.checks import Array, SmcError
from smc.plugins import find_plugin

Vector = Sequence[float] | Array
X, Y, HEADING, SPEED = range(4)


class Model(Protocol):
    """What a filter needs of a vehicle's motion."""

    @property
    def angles(self) -> tuple[int, ...]:
        """The indices of the state that wrap at ±π."""

    def step(self, state: Vector, control: Vector, dt: float) -> Array:
        """The state `dt` seconds later."""

    def jacobian(self, state: Vector, control: Vector, dt: float) -> Array:
        """The derivative of `step` with respect to the state."""


def wrap(angle: float) -> float:
    """The same direction, within ±π."""
    return math.remainder(angle, math.tau)


@dataclass(frozen=True)
class Unicycle:
    """A robot that can turn on the spot. The control is (turn rate, acceleration)."""

    angles: ClassVar[tuple[int, ...]] = (HEADING,)

    def step(self, state: Vector, control: Vector, dt: float) -> Array:
        return _euler_step(_floats(state), control[0], control[1], dt)

    def jacobian(self, state: Vector, control: Vector, dt: float) -> Array:
        return _euler_jacobian(_floats(state), 0.0, dt)


@dataclass(frozen=True)
class Bicycle:
    """The kinematic bicycle (16), at the middle of the rear axle. The control is (steering, acceleration)."""

    wheelbase: float
    angles: ClassVar[tuple[int, ...]] = (HEADING,)

    def __post_init__(self) -> None:
        if not 0 < self.wheelbase < math.inf:
            raise SmcError(f"the wheelbase must be a positive length, not {self.wheelbase}")

    def step(self, state: Vector, control: Vector, dt: float) -> Array:
        state = _floats(state)
        return _euler_step(state, state[SPEED] * math.tan(control[0]) / self.wheelbase, control[1], dt)

    def jacobian(self, state: Vector, control: Vector, dt: float) -> Array:
        return _euler_jacobian(_floats(state), math.tan(control[0]) / self.wheelbase, dt)


def _floats(state: Vector) -> Vector:
    """Arithmetic on NumPy's scalars takes several times as long."""
    return state.tolist() if isinstance(state, np.ndarray) else state


def _euler_step(state: Vector, turn_rate: float, acceleration: float, dt: float) -> Array:
    x, y, heading, speed = state
    return np.array(
        [
            x + speed * math.cos(heading) * dt,
            y + speed * math.sin(heading) * dt,
            wrap(heading + turn_rate * dt),
            speed + acceleration * dt,
        ]
    )


def _euler_jacobian(state: Vector, curvature: float, dt: float) -> Array:
    dx, dy, speed = math.cos(state[HEADING]) * dt, math.sin(state[HEADING]) * dt, state[SPEED]
    return np.array(
        [
            [1.0, 0.0, -speed * dy, dx],
            [0.0, 1.0, speed * dx, dy],
            [0.0, 0.0, 1.0, curvature * dt],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


MODELS: dict[str, Callable[[float], Model]] = {"bicycle": Bicycle, "unicycle": lambda _: Unicycle()}


def find_model(model: str | Callable[[float], Model], wheelbase: float) -> Model:
    """A model from a built-in name, a `smc_testbed.models` entry point or a callable of the wheelbase."""
    built: Model = find_plugin(model, MODELS, "model")(wheelbase)
    missing = [name for name in ("step", "jacobian", "angles") if not hasattr(built, name)]
    if missing:
        raise SmcError(f"the model {model!r} lacks {', '.join(missing)}")
    return built
