"""What differs between the versions of pyrealsense2 that camera hosts have."""

import contextlib
import importlib
import re
from functools import cache
from typing import Any

from devices.vision.extras import load
from testbed.errors import LabError

OLDEST = (2, 54)
Mode = tuple[Any, int, int, Any, int]  # stream, width, height, format, rate


@cache
def load_sdk() -> Any:
    """The SDK's compiled module. A source build leaves it in a folder with no `__init__.py`."""
    rs = load("pyrealsense2")
    if hasattr(rs, "__path__"):
        try:
            rs = importlib.import_module("pyrealsense2.pyrealsense2")
        except ImportError as error:
            if not hasattr(rs, "pipeline"):
                raise LabError(
                    f"the pyrealsense2 in {next(iter(rs.__path__))} does not load ({error}): build it for "
                    "this Python, or run `pip install pyrealsense2`."
                ) from error
    if version(rs) < OLDEST:
        raise LabError(
            f"pyrealsense2 {getattr(rs, '__version__', 'of unknown version')} is too old: install or build "
            f"{OLDEST[0]}.{OLDEST[1]} or newer."
        )
    return rs


def version(rs: Any) -> tuple[int, ...]:
    """The SDK's major and minor version."""
    return tuple(map(int, re.findall(r"\d+", getattr(rs, "__version__", ""))[:2]))


def new_context(rs: Any) -> Any:
    """A context that does not look for cameras on the network, as it may from 2.55."""
    return rs.context('{"dds": {"enabled": false}}') if version(rs) >= (2, 55) else rs.context()


def uses_syncer() -> bool:
    """Whether this SDK's pipeline cannot be handed a device. A syncer leaves the first frames unpaired."""
    return not hasattr(load_sdk().pipeline, "set_device")


def stream_from(device: Any, context: Any, modes: list[Mode]) -> tuple[Any, list[Any]]:
    """Start a device. Gives what to wait on and to stop, and each mode's profile; or the SDK's error."""
    rs = load_sdk()
    if uses_syncer():
        sensors = _Sensors(device, modes)
        return sensors, sensors.profiles
    pipeline, config = rs.pipeline(context), rs.config()
    for mode in modes:
        config.enable_stream(*mode)
    pipeline.set_device(device)
    active = pipeline.start(config)
    return pipeline, [active.get_stream(mode[0]) for mode in modes]


class _Sensors:
    """A device's sensors and a syncer, in place of a pipeline."""

    def __init__(self, device: Any, modes: list[Mode]) -> None:
        offered = {
            (p.stream_type(), video.width(), video.height(), p.format(), p.fps()): (sensor, p)
            for sensor in device.query_sensors()
            for p in sensor.get_stream_profiles()
            if (video := p.as_video_stream_profile())
        }
        if not all(mode in offered for mode in modes):
            raise RuntimeError("it offers no such mode")
        chosen = [offered[mode] for mode in modes]
        self.profiles = [profile for _, profile in chosen]
        self._syncer = load_sdk().syncer(1)
        self._open: list[Any] = []
        try:
            for sensor in {id(sensor): sensor for sensor, _ in chosen}.values():  # a D405 has one for both
                sensor.open([profile for owner, profile in chosen if owner is sensor])
                self._open.append(sensor)
                sensor.start(self._syncer)
        except RuntimeError:
            self.stop()
            raise

    def try_wait_for_frames(self, milliseconds: int) -> Any:
        return self._syncer.try_wait_for_frames(milliseconds)

    def stop(self) -> None:
        for sensor in self._open:
            for step in (sensor.stop, sensor.close):
                with contextlib.suppress(RuntimeError):  # it never started, or has been unplugged
                    step()
