"""Motion models. The state is (x, y, heading, speed)."""

import math
from abc import ABC, abstractmethod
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


class Planar(ABC):
    """Drives along its heading, in Euler's steps. The control is what turns it, and its acceleration."""

    angles: ClassVar[tuple[int, ...]] = (HEADING,)

    def step(self, state: Vector, control: Vector, dt: float) -> Array:
        return np.array(self.linearized(_floats(state), control, dt)[0])

    def jacobian(self, state: Vector, control: Vector, dt: float) -> Array:
        return np.array(self.linearized(_floats(state), control, dt)[1])

    def linearized(self, state: Vector, control: Vector, dt: float) -> tuple[list[float], list[list[float]]]:
        """Both `step` and `jacobian`, as lists."""
        x, y, heading, speed = state
        turn_rate, curvature = self._turning(speed, control[0])
        cos, sin = math.cos(heading), math.sin(heading)
        x, y, heading = x + speed * cos * dt, y + speed * sin * dt, wrap(heading + turn_rate * dt)
        dx, dy = cos * dt, sin * dt
        return [x, y, heading, speed + control[1] * dt], [
            [1.0, 0.0, -speed * dy, dx],
            [0.0, 1.0, speed * dx, dy],
            [0.0, 0.0, 1.0, curvature * dt],
            [0.0, 0.0, 0.0, 1.0],
        ]

    @abstractmethod
    def _turning(self, speed: float, command: float) -> tuple[float, float]:
        """The turn rate, and its derivative with respect to the speed."""


@dataclass(frozen=True)
class Unicycle(Planar):
    """A robot that can turn on the spot. The control is (turn rate, acceleration)."""

    def _turning(self, speed: float, command: float) -> tuple[float, float]:
        return command, 0.0


@dataclass(frozen=True)
class Bicycle(Planar):
    """The kinematic bicycle (16), at the middle of the rear axle. The control is (steering, acceleration)."""

    wheelbase: float

    def __post_init__(self) -> None:
        if not 0 < self.wheelbase < math.inf:
            raise SmcError(f"the wheelbase must be a positive length, not {self.wheelbase}")

    def _turning(self, speed: float, command: float) -> tuple[float, float]:
        return speed * math.tan(command) / self.wheelbase, math.tan(command) / self.wheelbase


def _floats(state: Vector) -> Vector:
    """Arithmetic on NumPy's scalars takes several times as long."""
    return state.tolist() if isinstance(state, np.ndarray) else state


MODELS: dict[str, Callable[[float], Model]] = {"bicycle": Bicycle, "unicycle": lambda _: Unicycle()}


def find_model(model: str | Callable[[float], Model], wheelbase: float) -> Model:
    """A model from a built-in name, a `smc_testbed.models` entry point or a callable of the wheelbase."""
    built: Model = find_plugin(model, MODELS, "model")(wheelbase)
    missing = [name for name in ("step", "jacobian", "angles") if not hasattr(built, name)]
    if missing:
        raise SmcError(f"the model {model!r} lacks {', '.join(missing)}")
    return built
