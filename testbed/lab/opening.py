"""Open a lab: read and check its inventory, and know where its files and its state are."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import get_args

from msgspec.structs import asdict, replace

from testbed.bus.routes import HUB_NAMES
from testbed.errors import InputError, say
from testbed.files import read_document
from testbed.lab.calibration_files import camera_pose, read_intrinsics, read_noise
from testbed.lab.car_calibration import car_figures
from testbed.lab.latch import INVENTORY_NAME
from testbed.lab.latch import STATE_NAME as STATE_NAME
from testbed.lab.plugin_files import Problem as Problem
from testbed.lab.plugin_files import plugin_problems
from testbed.lab.ros_settings import ros_problems, with_ros
from testbed.schema.inventory import Backend, Camera, Inventory, Ssh

TEMPLATE = Path(__file__).parents[1] / "template"
DEFAULT_INVENTORY = Path(INVENTORY_NAME)


@dataclass(frozen=True)
class Lab:
    """An inventory, and the folder that its relative paths start from."""

    inventory: Inventory
    file: Path
    folder: Path

    @property
    def backend(self) -> Backend:
        """virtual, bench or hardware."""
        return self.inventory.backend

    @property
    def state(self) -> Path:
        """Where the hub keeps this lab's keys, lock and deployment. Each backend has its own."""
        return self.folder / STATE_NAME / f"{self.file.stem}-{self.backend}"

    def path(self, typed: str) -> Path:
        """A path from the inventory, made absolute."""
        return self.folder / Path(typed).expanduser()

    def ssh(self, device: str) -> Ssh:
        """A device's SSH settings: its own, over the lab's."""
        own = asdict(self.inventory.devices[device].ssh)
        return replace(self.inventory.ssh, **{key: value for key, value in own.items() if value is not None})

    def check_files(self) -> None:
        """Read every calibration file that the inventory names, and report all that cannot be used."""
        readings: list[Callable[[], object]] = []
        if self.inventory.noise is not None:
            readings.append(partial(read_noise, self.path(self.inventory.noise)))
        for name, device in self.inventory.devices.items():
            readings.append(partial(car_figures, name, device, self.folder))
            if device.camera is not None:
                readings.append(partial(camera_pose, device, self.folder))
                if device.camera.intrinsics is not None:
                    readings.append(
                        partial(_check_intrinsics, device.camera, self.path(device.camera.intrinsics))
                    )
        errors = []
        for read in readings:
            try:
                read()
            except InputError as error:
                errors.append(str(error))
        if errors:
            raise InputError("\n".join(errors))


def _check_intrinsics(camera: Camera, path: Path) -> None:
    read_intrinsics(path).check_resolution(camera.width, camera.height, path)


def open_lab(
    inventory: Path | str | None = None, backend: str | None = None, *, packaged: bool = False
) -> Lab:
    """Read an inventory, by default ./inventory.yaml. With `packaged`, the shipped lab stands in for none."""
    file = Path(inventory or DEFAULT_INVENTORY)
    folder = file.absolute().parent
    if backend is not None and backend not in get_args(Backend):
        raise InputError(f"--backend {backend} is not one of {', '.join(get_args(Backend))}.")
    if inventory is None and not file.exists():
        if not packaged or backend not in (None, "virtual"):
            raise InputError(
                "there is no inventory.yaml here. Write one with `testbed init`, or give --inventory."
            )
        say("There is no inventory.yaml here, so this uses the packaged virtual lab.")
        file = TEMPLATE / DEFAULT_INVENTORY
    document = read_document(file)
    if backend is not None:
        document.override("backend", backend)
    checked = document.convert(Inventory, check=partial(_problems, folder=folder))
    return Lab(with_ros(checked), file.absolute(), folder)


def _problems(inventory: Inventory, folder: Path) -> Iterator[Problem]:
    """What is wrong across the inventory's sections."""
    yield from plugin_problems(inventory, folder)
    yield from ros_problems(inventory)
    bodies: dict[str | int, str] = {}
    for name, device in inventory.devices.items():
        here = ("devices", name)
        if name in HUB_NAMES:
            yield here, f"the hub's own processes are called {', '.join(HUB_NAMES)}; choose another name"
        elif not name.isprintable() or not re.fullmatch(r"[^./\s][^/]{0,63}", name):
            yield here, "a name has 1 to 64 printable characters, no '/', and no '.' or space in front"
        if device.host is None and inventory.backend != "virtual":
            yield here, f"the {inventory.backend} backend needs `host`, the device's name or address"
        if device.rigid_body is not None and bodies.setdefault(device.rigid_body, name) != name:
            yield (*here, "rigid_body"), f"{bodies[device.rigid_body]} has this body too; give each its own"
        for variable, value in device.environment.items():
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", variable) or "\0" in str(value):
                yield (*here, "environment", variable), "give NAME: text, with letters, digits and _ in NAME"
        if device.drive and device.imu and device.drive.port == device.imu.port != "":
            yield (*here, "imu", "port"), "this is the drive board's port; give the IMU its own"
