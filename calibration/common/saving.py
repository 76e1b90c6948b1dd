"""Saving a result: beside its picture, never over an earlier one, and with the line that puts it to use."""

import io
import itertools
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from matplotlib.figure import Figure
from ruamel.yaml import YAML
from ruamel.yaml.representer import SafeRepresenter

from calibration.common.least_squares import Array, rotation_of, to_vector
from testbed.cli import say
from testbed.errors import InputError
from testbed.geometry import OPTICAL, Pose
from testbed.lab.calibration_files import CameraCalibration, Frame, Uncertainty, read_camera_pose

FOLDER = Path("calibrations")


class Result(NamedTuple):
    """A camera's pose, and the picture of its residuals."""

    calibration: CameraCalibration
    picture: Figure


def today() -> str:
    """The date and time of a result, in ISO 8601."""
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


def camera_calibration(
    method: str, frame: Frame, pose: Pose, deviations: Array, evidence: dict[str, float]
) -> CameraCalibration:
    """A result of today. `deviations` are of position, rotation and, if it was fitted, the time offset."""
    timing = float(deviations[6]) if len(deviations) > 6 else None
    sigma = Uncertainty(
        position=to_vector(deviations[:3]), rotation=to_vector(deviations[3:6]), time_offset=timing
    )
    return CameraCalibration(
        version=2,
        method=method,
        date=today(),
        frame=frame,
        position=pose.position,
        quaternion=pose.quaternion,
        uncertainty=sigma,
        fit=evidence,
    )


def with_earlier_surfaces(calibration: CameraCalibration, path: Path) -> CameraCalibration:
    """Add the surfaces of the cars that only the earlier result at `path` measured."""
    try:
        earlier = read_camera_pose(path).surfaces
    except InputError:
        return calibration
    if kept := [car for car in earlier if car not in calibration.surfaces]:
        say(f"The shape of {', '.join(kept)} is carried over from the earlier {path.name}.")
    return msgspec.structs.replace(calibration, surfaces=earlier | calibration.surfaces)


def save(document: object, picture: Figure, path: Path) -> None:
    """Write a result as YAML, and its picture as a PNG of the same name."""
    if path.suffix.lower() == ".png":
        raise InputError(
            f"{path} is where the result's picture goes: give the result a name ending in .yaml."
        )
    picture_path = path.with_suffix(".png")
    write_keeping_earlier({path: encode_yaml(document), picture_path: encode_figure(picture, "png")})
    say(f"Wrote {path} and {picture_path}.")


def write_keeping_earlier(files: dict[Path, bytes]) -> None:
    """Write files that belong together. Any that are in the way move to NAME.1.EXT, NAME.2.EXT and so on."""
    for path in files:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file: give the name of the file to write.")
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}") for path in files}
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        drafts[path].write_bytes(content)
    number = next(n for n in itertools.count(1) if not any(_numbered(path, n).exists() for path in files))
    for path, draft in drafts.items():
        if path.exists():
            say(f"The earlier {path.name} is kept as {path.rename(_numbered(path, number))}.")
        draft.rename(path)


def _numbered(path: Path, number: int) -> Path:
    return path.with_name(f"{path.stem}.{number}{path.suffix}")


def describe(calibration: CameraCalibration) -> str:
    """A camera's pose in the inventory's terms, with its uncertainty and the evidence."""
    sigma = calibration.uncertainty
    x, y, z = calibration.position
    yaw, pitch, roll = rotation_of(calibration.pose @ OPTICAL.inverse()).as_euler("ZYX", degrees=True)
    lines = [
        f"position  {x:.4f}, {y:.4f}, {z:.4f} m  ± {1000 * max(sigma.position):.1f} mm",
        f"rotation  yaw {yaw:.2f}°, pitch {pitch:.2f}°, roll {roll:.2f}°  ± "
        f"{np.degrees(max(sigma.rotation)):.2f}°",
    ]
    if calibration.latency is not None and sigma.time_offset is not None:
        lines.append(
            f"latency   {1000 * calibration.latency:.1f} ms  ± {1000 * sigma.time_offset:.1f} ms, "
            f"with stamps {1000 * calibration.time_offset:.1f} ms late"
        )
    for car, surface in calibration.surfaces.items():
        offsets, (low, high) = 1000 * np.array(surface.offsets), np.degrees(surface.elevations)[[0, -1]]
        lines.append(
            f"shape     {car} is seen {offsets.mean():.0f} mm beyond its box ({offsets.min():.0f} to "
            f"{offsets.max():.0f}), from {low:.0f}° to {high:.0f}° above"
        )
    lines.append(
        "fit       " + ", ".join(f"{key} {round(value, 4)}" for key, value in calibration.fit.items())
    )
    return "\n".join(f"  {line}" for line in lines)


def inventory_line(place: str, key: str, path: Path, folder: Path) -> str:
    """What to add to the inventory in `folder` so that the lab uses the result at `path`."""
    return f"To use it, add this {place}:\n  {key}: {os.path.relpath(path, folder)}"


def camera_place(device: str | None) -> str:
    """Where a camera's keys stand, for `inventory_line`."""
    return f"under devices.{device or 'NAME'}.camera in the inventory"


def encode_figure(figure: Figure, kind: str) -> bytes:
    """A figure as the bytes of a "png" or "pdf" file."""
    stream = io.BytesIO()
    figure.savefig(stream, format=kind)
    return stream.getvalue()


class _Representer(SafeRepresenter):
    """Keys in their own order, and floats with no exponent: ROS's YAML 1.1 takes `1e-05` for a string."""

    def represent_float(self, data: float) -> Any:
        text = np.format_float_positional(data, precision=7, fractional=False, trim="0")
        return self.represent_scalar("tag:yaml.org,2002:float", text)

    def represent_dict(self, data: dict[str, Any]) -> Any:
        return self.represent_mapping("tag:yaml.org,2002:map", data.items(), flow_style=False)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Representer.add_representer(float, _Representer.represent_float)
_Representer.add_representer(dict, _Representer.represent_dict)


def encode_yaml(document: object) -> bytes:
    """A struct or a dict as a YAML file."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer = _Representer
    yaml.width = 120
    stream = io.BytesIO()
    yaml.dump(msgspec.to_builtins(document, enc_hook=lambda value: value.tolist()), stream)
    return stream.getvalue()
