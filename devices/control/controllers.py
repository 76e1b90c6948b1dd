"""What a controller has to provide, and the built-in ones."""

import math
from collections.abc import Sequence
from typing import Protocol

from devices.control.track import Course
from testbed.geometry import wrap
from testbed.plugins.kinds import Kind
from testbed.schema.inventory import Device

LOOKAHEAD_WHEELBASES, LOOKAHEAD_SECONDS = 2.0, 0.3
SIDEWAYS = math.pi / 3  # a differential car whose goal lies further round turns on the spot


class Controller(Protocol):
    """Built from the car's entry in the inventory.

    It may also have `speed(state, course)`, to ask for less than `course.limit`.
    """

    def steer(self, state: Sequence[float], course: Course) -> float:
        """The steering angle, positive to the left. It is asked again if the SMC improves the step's state.

        A differential car drives the arc of a steered car with its `wheelbase`, and pivots for ±π/2.
        """


class PurePursuit:
    """The paper's: the arc through the point that lies so many `wheelbases` and `seconds` further along."""

    def __init__(
        self, device: Device, wheelbases: float = LOOKAHEAD_WHEELBASES, seconds: float = LOOKAHEAD_SECONDS
    ) -> None:
        if not (wheelbases > 0 and seconds >= 0):
            raise ValueError("`wheelbases` must be positive, and `seconds` not negative")
        self._device, self._wheelbases, self._seconds = device, wheelbases, seconds

    def steer(self, state: Sequence[float], course: Course) -> float:
        x, y, heading, _ = state
        wheelbase = self._device.wheelbase
        lookahead = self._wheelbases * wheelbase + self._seconds * course.speed
        goal = complex(*course.point(lookahead)) - complex(x, y)
        bearing = wrap(math.atan2(goal.imag, goal.real) - heading)
        if self._device.is_differential and abs(bearing) > SIDEWAYS:
            return math.copysign(math.pi / 2, bearing)
        return math.atan2(2 * wheelbase * math.sin(bearing), max(abs(goal), lookahead / 2))


class Stanley:
    """Hoffmann, Tomlin, Montemerlo and Thrun (2007): the front wheels point along the path and towards it.

    The front axle's path is the one that puts the rear axle on the lab's, which adds the bend's own angle.
    That is taken `preview` seconds ahead, for the servo's lag.
    """

    def __init__(
        self, device: Device, gain: float = 1.5, softening: float = 0.3, preview: float = 0.1
    ) -> None:
        if not (gain > 0 and softening > 0 and preview >= 0):
            raise ValueError("`gain` and `softening` must be positive, and `preview` not negative")
        self._wheelbase, self._gain, self._softening, self._preview = (
            device.wheelbase,
            gain,
            softening,
            preview,
        )

    def steer(self, state: Sequence[float], course: Course) -> float:
        x, y, heading, _ = state
        wheelbase = self._wheelbase
        offset = course.offset(x + wheelbase * math.cos(heading), y + wheelbase * math.sin(heading))
        bend = math.atan(wheelbase * course.curvature(self._preview * course.speed))
        towards = math.atan2(-self._gain * offset, self._softening + course.speed)
        return bend + wrap(course.direction() - heading) + towards


CONTROLLER = Kind("controller", {"pure_pursuit": PurePursuit, "stanley": Stanley}, ("steer",))
