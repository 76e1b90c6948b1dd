"""Whether a car can follow a path in this arena."""

import math

import numpy as np

from experiments.planning.path_line import Waypoints
from testbed.errors import InputError
from testbed.schema.inventory import Arena, Device

_REVERSAL = math.radians(170)


def check_path(waypoints: Waypoints, name: str, device: Device, arena: Arena) -> None:
    """Refuse a path that leaves the arena, or turns tighter or runs faster than `device` can."""
    problems = [_leaves(waypoints, arena), _too_tight(waypoints, device), _too_fast(waypoints, device)]
    if any(problems):
        raise InputError("\n".join(f"{name}: {problem}" for problem in problems if problem))


def _too_fast(waypoints: Waypoints, device: Device) -> str | None:
    if (top := max(waypoints.speeds or [0.0])) <= device.max_speed:
        return None
    factor = math.floor(1000 * device.max_speed / top) / 1000
    return (
        f"the path's own speeds reach {top:.2f} m/s, above the car's `max_speed` of {device.max_speed:g}. "
        f"Multiply `scale` by {factor:g} or less, or leave out `speeds`."
    )


def _leaves(waypoints: Waypoints, arena: Arena) -> str | None:
    (west, east), (south, north) = arena.x, arena.y
    for index, (x, y) in enumerate(waypoints.points):
        if not (west <= x <= east and south <= y <= north):
            width, height = np.ptp(waypoints.points, axis=0)
            return (
                f"the path leaves the arena at point {index + 1}, ({x:.3f}, {y:.3f}); the arena spans "
                f"x {west:g} to {east:g} m and y {south:g} to {north:g} m. The path is "
                f"{width:.2f} by {height:.2f} m. Move it with `centre` or `shift`, shrink it with `scale`, "
                "or check its unit and the inventory's `arena`."
            )
    return None


def _too_tight(waypoints: Waypoints, device: Device) -> str | None:
    """Measured through points two wheelbases apart, since a car rounds off any finer corner."""
    if device.is_differential:
        return None
    corners, along = waypoints.corners()
    length = along[-1]
    span = min(2 * device.wheelbase, length / (4 if waypoints.closed else 2))
    middles = along if waypoints.closed else np.clip(along, span, length - span)
    behind, here, ahead = (
        np.interp(at % length if waypoints.closed else at, along, corners)
        for at in (middles - span, middles, middles + span)
    )
    turns = np.abs(np.angle((ahead - here) * (here - behind).conj()))
    chords = (np.abs(ahead - here) + np.abs(here - behind)) / 2
    radii = np.where(turns > _REVERSAL, 0.0, chords / np.maximum(2 * np.sin(turns / 2), 1e-12))
    least = device.wheelbase / math.tan(device.max_steering)
    if radii.min() >= least:
        return None
    worst = np.where(radii < least, chords * np.sin(turns / 2), -1).argmax()  # the apex of the bend
    spot = here[worst]
    return (
        f"the path turns tighter than the car can steer near ({spot.real:.3f}, {spot.imag:.3f}), "
        f"{middles[worst]:.2f} m along: the radius is {radii[worst]:.3f} m and the car needs {least:.3f} m. "
        "Widen the turn, or check the car's `wheelbase` and `max_steering`."
    )
