"""`python -m calibration.car`: measure how a car answers its commands, against ground truth."""

import json
from typing import Annotated

import typer

from calibration.common.options import OutOption
from testbed.cli import BackendOption, InventoryOption, run_command, say
from testbed.errors import InputError

PRINTED = {  # with their units
    "steering_trim": "rad",
    "steering_gain": "",
    "speed_gain": "",
    "dead_band": "m/s",
    "imu_reversed": "",
    "delay": "s",
    "braking": "m/s²",
}


def main(
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="The car (default: the only target).")
    ] = None,
    centre: Annotated[
        str | None, typer.Option(metavar="X,Y", help="Of the figure of eight (default: the arena's middle).")
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Lockstep, for a virtual car.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    out: OutOption = None,
    inventory: InventoryOption = None,
    backend: BackendOption = None,
) -> None:
    """Measure a car's steering trim and gain, speed gain, dead band, IMU sign, delay and braking.

    The car first moves a few centimetres, and then drives a slow figure of eight for a minute.

    Example: python -m calibration.car --device target
    """
    from calibration.common.saving import FOLDER, inventory_line, save
    from calibration.procedures.car_drive import measure_car
    from calibration.solvers.car_fit import LOWER_BOUND
    from experiments.running.interruption import latching
    from testbed.lab.opening import open_lab

    lab = open_lab(inventory, backend, packaged=True)
    cars = {name: entry for name, entry in lab.inventory.devices.items() if entry.drive}
    targets = [name for name in cars if cars[name].role == "target"]
    name = device or (targets[0] if len(targets) == 1 else None)
    if name not in cars:
        raise InputError(
            f"--device must name a car with a `drive`; this lab has {', '.join(cars) or 'none'}."
        )
    if cars[name].is_differential:
        raise InputError(f"{name} is a differential car, and this measures only cars that steer.")
    path = out or lab.folder / FOLDER / f"{name}-car.yaml"
    if path.is_dir() or path.suffix.lower() == ".png":
        raise InputError(f"--out {path}: give the name of a file that ends in .yaml.")
    with latching(lab):
        calibration, picture = measure_car(lab, name, _point(centre), fast)
    save(calibration, picture, path)
    figures = {key: getattr(calibration.figures, key) for key in PRINTED}
    use = inventory_line(f"under devices.{name} in the inventory", "calibration", path, lab.folder)
    if as_json:
        print(json.dumps(figures))
        say(use)
    else:
        units = PRINTED | ({"braking": "m/s² or more"} if calibration.fit[LOWER_BOUND] else {})
        print(
            *(f"  {key:14}{str(value).lower()} {units[key]}".rstrip() for key, value in figures.items()),
            use,
            sep="\n",
        )


def _point(text: str | None) -> complex | None:
    try:
        x, y = map(float, (text or "0,0").strip("[]() ").split(","))
    except ValueError:
        raise InputError(f"--centre {text}: give two numbers, such as 1.5,0.") from None
    return None if text is None else complex(x, y)


if __name__ == "__main__":
    run_command(main)
