"""What a device must have for its role on its host, and what of that the host has already."""

from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from msgspec import Struct
from packaging.requirements import InvalidRequirement, Requirement

from testbed.errors import InputError
from testbed.lab.opening import Lab
from testbed.schema.inventory import Detector, Device

EVERY_AGENT = ("cryptography>=42", "msgspec>=0.19", "numpy>=1.24", "pyzmq>=26", "supervisor>=4.3")
SERIAL = "pyserial>=3.5"
YAML = "ruamel.yaml>=0.18"
OPENCV = "opencv-python-headless>=4.8,<5"  # older than the hub's, as a Jetson's torch may need numpy 1
REALSENSE = "pyrealsense2>=2.54"
YOLO = "ultralytics-opencv-headless>=8.3"

TORCH = ("torch", "torchvision")
NEVER_REPLACED = (*TORCH, "pyrealsense2", "onnxruntime")  # built for the machine's own GPU or kernel
SYSTEM_MODULES = (*NEVER_REPLACED, "numpy")


class Facts(Struct, frozen=True):
    """A host, as `steward.facts.describe` tells of it."""

    python: str
    executable: str
    system: str
    machine: str
    bits: int
    glibc: str
    venv: bool
    root: str
    writable: bool
    free: int
    modules: dict[str, str]  # which of `SYSTEM_MODULES` it has, with their versions
    package_folders: list[str] = []  # where its Python has them and all others
    environment: dict[str, str] = {}  # the agent's own variables


class Needs(Struct, frozen=True):
    """What goes into a device's venv."""

    requirements: list[str]
    wheels: list[Path] = []  # files on the hub that the inventory names
    kept: dict[str, str] = {}  # the system's own packages, with their versions


def uses_system_packages(lab: Lab, device: Device) -> bool:
    """Only a real camera needs what the device's maker built, in place of a wheel."""
    return lab.backend == "hardware" and device.camera is not None


def sought_modules(device: Device) -> list[str]:
    """Those of a camera host's own builds that it is worth looking hard for."""
    needs_torch = (device.detector or Detector()).driver == "ultralytics"
    return ["pyrealsense2", *(TORCH if needs_torch else ())]


def device_needs(lab: Lab, name: str, facts: Facts) -> Needs:
    """The least that lets this device's agent do its job."""
    device = lab.inventory.devices[name]
    requirements, wheels = own_packages(lab, name)
    requirements += EVERY_AGENT
    if device.drive or device.imu:
        requirements.append(SERIAL)
    if device.camera:
        requirements.append(OPENCV)  # on the bench too, where it draws the images for calibration
        if device.camera.calibration or device.camera.intrinsics:
            requirements.append(YAML)
    if not uses_system_packages(lab, device):
        return Needs(sorted(requirements), wheels)
    kept = {module: version for module, version in facts.modules.items() if module in NEVER_REPLACED}
    requirements += _vision(device, facts)
    wanted = sorted(text for text in requirements if Requirement(text).name.lower() not in kept)
    return Needs(wanted, wheels, kept)


def _vision(device: Device, facts: Facts) -> Iterator[str]:
    yield REALSENSE
    detector = device.detector or Detector()
    if detector.driver == "ultralytics" and not lacks_torch(device, facts):
        yield YOLO
        if detector.weights.endswith(".onnx"):
            yield from ("onnx", "onnxruntime")
    if facts.modules.keys() & NEVER_REPLACED and facts.modules.get("numpy", "").startswith("1."):
        yield "numpy<2"  # what was built against numpy 1 does not load beside numpy 2


def lacks_torch(device: Device, facts: Facts) -> str | None:
    """The fix, for a Jetson that is to run ultralytics without NVIDIA's torch; the index's has no GPU."""
    missing = [module for module in TORCH if module not in facts.modules]
    wanted = (device.detector or Detector()).driver == "ultralytics"
    if device.platform != "jetson-orin-nx" or not wanted or not missing:
        return None
    return (
        f"{facts.executable} has no {' or '.join(missing)}, so ultralytics is left out. Install NVIDIA's "
        "builds for JetPack 6, name the Python that has them as `ssh.python`, or use the detector's "
        "`driver: onnx`."
    )


def own_packages(lab: Lab, name: str) -> tuple[list[str], list[Path]]:
    """A device's `packages`: the requirements, and the wheel files."""
    requirements, wheels = [], []
    for typed in lab.inventory.devices[name].packages:
        place = f"{lab.file}: devices.{name}.packages"
        if typed.endswith(".whl") and "://" not in typed:
            if not lab.path(typed).is_file():
                raise InputError(f"{place}: {lab.path(typed)} does not exist. Build it with `pip wheel`.")
            wheels.append(lab.path(typed))
            continue
        try:
            requirements.append(str(Requirement(typed)))
        except InvalidRequirement:
            raise InputError(
                f"{place}: {typed!r} is neither a requirement, such as my-board>=1, nor a .whl file."
            ) from None
    return requirements, wheels


def installed_here(lab: Lab, name: str) -> bool:
    """Whether this Python, which has all that agents need, has the device's own `packages` too."""
    requirements, wheels = own_packages(lab, name)
    try:
        return not wheels and all(
            needed.specifier.contains(metadata.version(needed.name), prereleases=True)
            for needed in map(Requirement, requirements)
        )
    except metadata.PackageNotFoundError:
        return False


def obstacle(facts: Facts) -> str | None:
    """Why no venv can be built on this host, with the fix."""
    if not facts.venv:
        return f"{facts.executable} has no venv module. Run `sudo apt-get install python3-venv` there."
    if facts.system != "Linux" or not facts.glibc or facts.bits != 64:
        found = f"{facts.bits}-bit {facts.system}{'' if facts.glibc else ' without glibc'}"
        return f"it runs {found}. Install a 64-bit Linux with glibc, such as 64-bit Raspberry Pi OS."
    return None
