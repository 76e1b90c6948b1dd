"""The one table of a lab's processes: what each runs, where, and with which configuration and files."""

import hashlib
import ipaddress
import random
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec.structs import replace

from testbed.bus.keys import Access, Keyring, write_private
from testbed.bus.routes import BROKER, CENTER, MOCAP, RUNNER, WORLD, peer_groups
from testbed.errors import LabError
from testbed.lab.opening import Lab
from testbed.lab.plugin_files import Code, driver_sources, installed_digest
from testbed.lab.process_startup import FILE_NAME, Configuration
from testbed.plugins.shelf import lab_sources
from testbed.plugins.sources import Source
from testbed.schema.inventory import Detector, Device, Ssh

KEY_NAME = "secret.key"
ACCESS_NAME = "access.json"


@dataclass(frozen=True)
class Process:
    """Started as `python -m {module} FOLDER/agent.json`, in a folder that also holds its key and files."""

    configuration: Configuration
    key_file: Path  # goes into the folder as `secret.key`, mode 0600
    files: dict[str, Path]  # calibration and weights, by their path in the folder
    on_hub: bool

    @property
    def name(self) -> str:
        """Its name on the bus; a device's process is named after the device."""
        return self.configuration.name

    @property
    def module(self) -> str:
        """The module to run."""
        return "testbed.broker" if self.name == BROKER else "devices.agents"

    def link_into(self, folder: Path) -> Path:
        """Set up its folder on this machine without copying its files, and give the configuration's path."""
        write_private(folder / KEY_NAME, self.key_file.read_bytes())
        for name, source in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).symlink_to(source)
        (folder / FILE_NAME).write_bytes(msgspec.json.encode(self.configuration))
        return folder / FILE_NAME


def lab_processes(lab: Lab, state: Path, sources: Mapping[str, Source] | None = None) -> list[Process]:
    """Every process of the lab, the broker first. `state` keeps the keys and a virtual lab's port.

    The center and the cars get `sources`, by default every file of the lab's that a scenario could name.
    """
    inventory, keys = lab.inventory, Keyring(state / "keys")
    local = _hub_access(lab, state)
    listen = local.host if lab.backend == "virtual" or _is_loopback(inventory.hub.address) else "0.0.0.0"
    groups = peer_groups(inventory.devices)
    if lab.backend == "hardware":
        del groups[WORLD]
    base = Configuration(name="", backend=lab.backend, access=replace(local, key_file=KEY_NAME))
    public = {name: keys.public(name) for name in groups}
    on_hub = [
        replace(base, name=BROKER, listen=listen, peer_keys=public, peer_groups=groups),
        replace(base, name=CENTER),
        replace(base, name=MOCAP, optitrack=inventory.optitrack),
    ]
    if WORLD in groups:
        on_hub.append(replace(base, name=WORLD, listen=listen, devices=inventory.devices))
    table = [_sealed(lab, configuration, keys, {}, on_hub=True) for configuration in on_hub]
    access = replace(base.access, host=local.host if lab.backend == "virtual" else inventory.hub.address)
    for name, device in inventory.devices.items():
        shipped, files = _with_files(device, lab)
        table.append(
            _sealed(lab, replace(base, name=name, access=access, devices={name: shipped}), keys, files, False)
        )
    code, packages = lab_sources(lab.folder) if sources is None else sources, installed_digest()
    users = {CENTER, *(name for name, device in inventory.devices.items() if device.drive)}
    return [
        process
        if process.name == BROKER
        else _with_code(process, code if process.name in users else {}, packages)
        for process in table
    ]


def publish_access(lab: Lab, state: Path) -> Access:
    """Leave word in `state` of how commands on the hub reach the bus; `read_access` finds it there."""
    access = _hub_access(lab, state)
    write_private(state / ACCESS_NAME, msgspec.json.encode(access))
    return access


def read_access(state: Path) -> Access | None:
    """The runner's access to the bus that was last started from `state`, if any."""
    try:
        access = msgspec.json.decode((state / ACCESS_NAME).read_bytes(), type=Access)
    except FileNotFoundError:
        return None
    return replace(access, key_file=str(Keyring(state / "keys").file(RUNNER)))  # the folder may have moved


def _hub_access(lab: Lab, state: Path) -> Access:
    keys, hub = Keyring(state / "keys"), lab.inventory.hub
    host, port = hub.address if _is_loopback(hub.address) else "127.0.0.1", hub.port
    if lab.backend == "virtual":
        host, chosen = "127.0.0.1", state / "port"
        if not chosen.exists():
            write_private(chosen, b"%d" % free_port())
        port = int(chosen.read_bytes())
    return Access(host, port, keys.public(BROKER), str(keys.file(RUNNER)))


def free_port() -> int:
    """A free TCP and UDP port below the range from which the kernel serves outgoing connections."""
    for port in random.SystemRandom().sample(range(15000, 32000), 200):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise LabError("found no free port on 127.0.0.1 between 15000 and 32000.")


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.IPv4Address(address).is_loopback
    except ValueError:
        return False


def _with_files(device: Device, lab: Lab) -> tuple[Device, dict[str, Path]]:
    """The device's entry as its agent sees it, and the files that the entry then names."""
    files: dict[str, Path] = {}

    def shipped(purpose: str, typed: str | None) -> str | None:
        if typed is None or not lab.path(typed).is_file():
            return typed
        name = f"files/{purpose}/{Path(typed).name}"
        files[name] = lab.path(typed)
        return name

    device = replace(device, ssh=Ssh(), host=None)
    if (camera := device.camera) is None:
        return device, files
    camera = replace(camera, calibration=shipped("calibration", camera.calibration))
    if lab.backend != "hardware":
        return replace(device, camera=camera), files
    detector = device.detector or Detector()
    camera = replace(
        camera,
        intrinsics=shipped("intrinsics", camera.intrinsics),
        recording=shipped("recording", camera.recording),
    )
    detector = replace(detector, weights=shipped("weights", detector.weights))
    return replace(device, camera=camera, detector=detector), files


def _sealed(
    lab: Lab, configuration: Configuration, keys: Keyring, files: dict[str, Path], on_hub: bool
) -> Process:
    drivers = Code.of(driver_sources(lab.folder, configuration.devices.values(), configuration.optitrack))
    configuration, files = replace(configuration, plugins=drivers.mains), files | drivers.files
    digest = hashlib.sha256(msgspec.json.encode(configuration) + keys.public(configuration.name).encode())
    for file in files.values():
        digest.update(file.read_bytes())
    sealed = replace(configuration, digest=digest.hexdigest()[:12])
    return Process(sealed, keys.file(sealed.name), files, on_hub)


def _with_code(process: Process, sources: Mapping[str, Source], packages: bytes) -> Process:
    """Its digest gains a second part. A run ignores that, and checks the very plug-ins that it uses."""
    if not (sources or packages):
        return process
    code, configuration = Code.of(sources), process.configuration
    digest = hashlib.sha256(msgspec.json.encode(code.mains) + packages).hexdigest()[:8]
    configuration = replace(
        configuration, plugins=code.mains | configuration.plugins, digest=f"{configuration.digest}-{digest}"
    )
    return Process(configuration, process.key_file, code.files | process.files, process.on_hub)
