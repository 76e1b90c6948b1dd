"""A plug-in driver as agents use it: it never raises, and hands over only readings that make sense."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from devices.readings import DriveReading, ImuReading, MocapFrame, Observation, PluginReport, Scene
from testbed.geometry import wrap
from testbed.plugins import PluginError
from testbed.plugins.plugin import Plugin

LARGEST = 1e9
REMEMBERED = 2.0  # seconds for which a failure stays the driver's `problem`
EARLY = 1.0  # a stamp so far after `now` is on another clock

T = TypeVar("T")


class Guarded:
    """`driver` is the plug-in's instance, or the board around its codec."""

    gives: type[Struct]

    def __init__(self, plugin: Plugin, driver: Any) -> None:
        self._plugin, self._driver = plugin, driver
        self._unreported: str | None = None
        self._failure: str | None = None
        self._now = self._failed_at = 0.0

    @property
    def driver(self) -> Any:
        """For the probe, which shows more of one that it knows."""
        return self._driver

    @property
    def problem(self) -> str | None:
        """Its recent failure, or what it says itself."""
        own = self._try(lambda text: text and str(text), getattr, self._driver, "problem", None)
        return f"{self._failure}." if self._failure else own

    def poll(self, now: float) -> list[Any]:
        """Its readings."""
        self._now = now
        return self._try(self._readings, self._driver.poll, now) or []

    def reports(self, now: float) -> list[PluginReport]:
        """What it has recorded, and how it has failed, since this was last asked."""
        failure, self._unreported, values = self._unreported, None, self._plugin.context.take()
        if failure is not None:
            self._failed_at = now
        elif now - self._failed_at > REMEMBERED:
            self._failure = None
        return [PluginReport(now, values, failure)] if values or failure else []

    def close(self) -> None:
        """Release it."""
        self._tell("close")

    def _tell(self, method: str, *arguments: Any) -> bool:
        """Call a method, if it has it, and say whether that went well."""
        function = getattr(self._driver, method, None)
        return function is None or bool(self._try(lambda _: True, function, *arguments))

    def _try(self, check: Callable[[Any], T], function: Callable[..., Any], *arguments: Any) -> T | None:
        try:
            return self._plugin.ask(check, function, *arguments)
        except PluginError as error:
            self._failure = self._unreported = self._unreported or str(error)
            return None

    def _readings(self, answer: Any) -> list[Any]:
        name = self.gives.__name__
        if not isinstance(answer, Iterable) or not all(type(one) is self.gives for one in [*answer]):
            raise TypeError(f"it must return a list of {name}, possibly empty, not {answer!r}")
        readings = [msgspec.convert(msgspec.to_builtins(one, enc_hook=_plain), self.gives) for one in answer]
        for reading in readings:
            self._check(reading)
        return readings

    def _check(self, reading: Any) -> None:
        if not _finite(msgspec.to_builtins(reading)):
            raise ValueError(f"its numbers must be finite, unlike those of {reading!r}")
        if reading.captured > self._now + EARLY:
            raise ValueError(f"`captured` is {reading.captured}; stamp it on the clock of `now`, {self._now}")


class GuardedPoses(Guarded):
    """A pose source."""

    gives = MocapFrame

    @property
    def bodies(self) -> dict[int, str]:
        """Names by id, if it lists any."""
        return self._try(lambda names: msgspec.convert(names, dict[int, str]), self._get, "bodies", {}) or {}

    def filenos(self) -> list[int]:
        """What to wait on."""
        return self._try(lambda numbers: list(map(int, numbers)), self._get("filenos", list)) or []

    def start_take(self, name: str) -> None:
        """A run begins."""
        self._tell("start_take", name)

    def stop_take(self) -> None:
        """It has ended."""
        self._tell("stop_take")

    def _get(self, name: str, default: Any) -> Any:
        return getattr(self._driver, name, default)

    def _check(self, reading: Any) -> None:
        super()._check(replace(reading, bodies=[]))  # a pose that is not finite only counts as lost


class GuardedDrive(Guarded):
    """A drive."""

    gives = DriveReading
    _stop_failed = False

    @property
    def unstopped(self) -> bool:
        """Whether the watchdog must see to the car: its last stop failed, or the drive itself says so."""
        return self._stop_failed or bool(self._try(bool, getattr, self._driver, "unstopped", False))

    def command(self, speed: float, steering: float) -> None:
        """Send one command, clamped to the car's limits. One that fails is followed by a stop."""
        assert self._plugin.context.device is not None
        allowed = self._plugin.context.device.clamped(speed, steering)
        if allowed is not None and self._tell("command", *allowed):
            self._stop_failed = False
        else:
            self.stop()

    def stop(self) -> None:
        """Bring the car to rest."""
        self._stop_failed = not self._tell("stop")

    def close(self) -> None:
        self.stop()
        super().close()


class GuardedImu(Guarded):
    """An IMU. `sign` is what its yaw has yet to be multiplied by."""

    gives = ImuReading
    sign = 1

    def poll(self, now: float) -> list[Any]:
        return [replace(reading, yaw=wrap(self.sign * reading.yaw)) for reading in super().poll(now)]


class GuardedSensor(Guarded):
    """A real sensor."""

    gives = Observation
    _last: Sequence[Observation] = ()

    def _readings(self, answer: Any) -> list[Any]:
        """One instant's may also come over two polls. To give the last one again is no clash."""
        readings = super()._readings(answer)
        cars: dict[float, list[str | None]] = {}
        for one in [*(old for old in self._last if old not in readings), *readings]:
            others = cars.setdefault(one.captured, [])
            if others and (one.vehicle is None or None in others or one.vehicle in others):
                raise ValueError(
                    f"it gave several Observations of {one.vehicle or 'one car'} at one instant, and only "
                    "one can be offered. Stack their rows in one y, V and C, or give each anchor a device of "
                    "its own; of successive readings, give the newest"
                )
            others.append(one.vehicle)
        self._last = readings or self._last
        return readings

    def _check(self, reading: Any) -> None:
        from smc.messages import Measurement  # with NumPy, which the watchdog does without

        super()._check(reading)
        if not reading.y or bool(reading.C) == bool(reading.anchor):
            raise ValueError("an Observation has `y` and `V`, and either `C` or the `anchor` of a range")
        Measurement(reading.C or [[1.0, 0.0, 0.0, 0.0]], reading.V, reading.y).check(4, finest=1e-6)


class EmulatedSensor(GuardedSensor):
    """A virtual sensor, whose measurements wait to be polled as a real one's do."""

    def __init__(self, plugin: Plugin, driver: Any) -> None:
        super().__init__(plugin, driver)
        self._made: list[Observation] = []
        self._cars: list[str] = []

    def expose(self, scene: Scene) -> None:
        """Show it the truth."""
        self._now, self._cars = scene.captured, list(scene.cars)
        self._made += (
            self._try(self._readings, self._driver.sense, replace(scene, cars=dict(scene.cars))) or []
        )

    def poll(self, now: float) -> list[Any]:
        made, self._made = self._made, []
        return made

    def _check(self, reading: Any) -> None:
        super()._check(reading)
        if reading.vehicle not in (None, *self._cars):
            raise ValueError(f"there is no car {reading.vehicle!r}; the scene has {', '.join(self._cars)}")


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a reading holds numbers, lists and arrays, not a {type(value).__name__}")
    return value.tolist()


def _finite(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or (math.isfinite(value) and abs(value) < LARGEST)
