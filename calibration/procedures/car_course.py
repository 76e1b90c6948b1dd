"""Where and how a car drives to be measured: a nudge, and then slow laps of a figure of eight."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from devices.uart.registry import steering_range
from devices.virtual.world import World
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from testbed.errors import InputError
from testbed.lab.opening import Lab
from testbed.schema.inventory import Ssh
from testbed.schema.plan import Move, Plan

STAIR, STAIRS, STAIR_TIME = 0.02, 18, 0.5  # speeds that rise through the dead band
NUDGE = ((0, 0.5), (0.4, 0.1), (0, 0.8))  # speeds and seconds: the wheels turn, and then it goes 4 cm
# Each a speed and its seconds. The stops are from ever higher speeds, since the brakes are not yet known.
LAPS = (
    *((0.4, 5), (0, 1.5), (0.5, 4), (0.4, 3), (0.6, 4), (0, 1.5), (0.45, 4), (0.7, 2.5), (0, 1.5)),
    *((0.5, 3), (0.9, 1.5), (0, 1.5), (0.4, 4), (0.6, 2), (0.9, 1.5), (0, 1.5), (0.5, 4), (0, 1)),
)
STEERING = 0.25  # on the loops, for a car that has plenty more
ROOM = 0.3  # beside the path, for a car that is out of trim


def course(lab: Lab, name: str, centre: complex | None, fast: bool) -> tuple[Plan, Plan]:
    """The plans of the nudge and of the laps, in which only this car drives, and with no earlier figures."""
    devices = {key: replace(device, calibration=None) for key, device in lab.inventory.devices.items()}
    shape, steering = _eight(lab, name, centre)
    settings = [f"path={shape}", "speed=0.3", "timeline=[]"]
    cars = {
        key: replace(device, camera=None, role="target" if key == name else "vehicle")
        for key, device in devices.items()
        if device.role != "rsu"
    }
    bare = Lab(replace(lab.inventory, devices=cars, noise=None), lab.file, lab.folder)
    plan = make_plan(bare, read_scenario("calibration_drive", settings))
    if not fast:  # no camera takes part, but in real time each is there, and is told what it is
        own = {key: replace(device, host=None, ssh=Ssh()) for key, device in devices.items() if device.camera}
        plan = replace(plan, devices=plan.devices | own)
    top = devices[name].max_speed
    nudge = [(speed, seconds, side * steering) for side in (1, -1) for speed, seconds in NUDGE]
    stairs = [(round(STAIR * number, 2), STAIR_TIME) for number in range(1, STAIRS + 1)]
    laps = [(speed, seconds, None if speed else 0.0) for speed, seconds in (*stairs, *LAPS)]
    return _with_moves(plan, name, "nudge", nudge, top), _with_moves(plan, name, "car", laps, top)


def _with_moves(
    plan: Plan, name: str, title: str, steps: Sequence[tuple[float, float, float | None]], top: float
) -> Plan:
    """Each step is a speed, its seconds, and a steering angle unless the car is to follow its path."""
    moves, at = [], 0.0
    for speed, seconds, steering in steps:
        moves.append(Move(at, min(speed, top), steering))
        at = round(at + seconds, 6)
    car = replace(plan.cars[name], moves=moves)
    safety = replace(plan.safety, hold=0.0)  # the moves keep to the clock, and a wait would skip some
    return replace(plan, name=f"calibrate_{title}", duration=at, cars={name: car}, safety=safety)


def _eight(lab: Lab, name: str, centre: complex | None) -> tuple[str, float]:
    """The gentlest figure of eight that fits, as a scenario's `path`, and the steering angle on its loops."""
    device, arena = lab.inventory.devices[name], lab.inventory.arena
    reach = min(abs(end) for end in steering_range(device))
    middle, half = (
        complex(sum(arena.x), sum(arena.y)) / 2,
        complex(arena.x[1] - arena.x[0], arena.y[1] - arena.y[0]) / 2,
    )
    yaw, edge = (
        0.0 if half.real >= half.imag else math.pi / 2,
        ROOM + device.size.length - device.size.overhang,
    )
    parked = [] if lab.backend == "hardware" else _parked(lab, name)
    for steering in np.linspace(min(STEERING, 0.55 * reach), min(2 * STEERING, 0.75 * reach), 6).tolist():
        radius = device.wheelbase / math.tan(steering)
        loop = cmath.rect(radius, yaw)
        free = half - complex(abs(loop.real), abs(loop.imag)) - (radius + edge) * (1 + 1j)
        steps = np.linspace(-1, 1, 41)
        places = (middle + np.add.outer(free.real * steps, 1j * free.imag * steps)).ravel()
        for place in (
            sorted(places.tolist(), key=lambda one: abs(one - middle)) if centre is None else [centre]
        ):
            inside = (
                abs((place - middle).real) <= free.real + 1e-9
                and abs((place - middle).imag) <= free.imag + 1e-9
            )
            gaps = (abs(abs(car - place - side * loop) - radius) for car in parked for side in (-1, 1))
            if inside and (centre is not None or all(gap > edge + ROOM / 2 for gap in gaps)):
                where = f"centre: [{place.real:.3f}, {place.imag:.3f}], radius: {radius:.3f}, yaw: {yaw}"
                return f"{{shape: eight, {where}}}", round(steering, 3)
    raise InputError(
        f"{name} needs a clear floor of {4 * radius + 2 * edge:.1f} by {2 * radius + 2 * edge:.1f} m for its "
        f"figure of eight, which the `arena` does not have{'' if centre is None else ' around --centre'}"
        f"{' beside the parked cars' if parked and centre is None else ''}. Make room, or check the car's "
        "`wheelbase` and `max_steering`."
    )


def _parked(lab: Lab, name: str) -> list[complex]:
    cars = World(lab.inventory.devices, None, 0.0).cars
    return [complex(car.x, car.y) for other, car in cars.items() if other != name]
