"""The virtual world on real sockets: a Motive server, and a serial port for each board and IMU."""

from collections.abc import Iterator

from msgspec.structs import replace

from devices.readings import Scene
from devices.virtual.boards import stand_in
from devices.virtual.motive import VirtualMotive
from devices.virtual.serial_server import SerialServer
from devices.virtual.world import World
from testbed.bus.messages import Wires
from testbed.schema.inventory import Device, OptiTrack
from testbed.schema.plan import Plan

MAX_CATCH_UP = 1.0  # after a longer stall the world skips ahead, as Motive would drop frames


class WiredWorld:
    """Serial ports listen on `address`. Motive listens on loopback, since only the hub reads it."""

    def __init__(self, devices: dict[str, Device], address: str, now: float) -> None:
        self.world = World(devices, None, now)
        self._devices = devices
        self._motive = VirtualMotive("127.0.0.1", self.world.bodies)
        self._drives = {name: SerialServer(address) for name, device in devices.items() if device.drive}
        self._imus = {name: SerialServer(address) for name, device in devices.items() if device.imu}

    @property
    def wires(self) -> Wires:
        """Where drivers find it."""
        drives, imus = ({name: end.port for name, end in ends.items()} for ends in (self._drives, self._imus))
        return Wires(self._motive.port, drives, imus, self._devices)

    def reset(self, plan: Plan, now: float) -> None:
        """Put the cars where this run starts."""
        self.world = World(self._devices, plan, now, self.world.frame)

    def filenos(self) -> list[int]:
        """What to wait on until `world.wake`."""
        return self._motive.filenos() + [number for end in self._drives.values() for number in end.filenos()]

    def poll(self, now: float) -> Iterator[tuple[Scene, str]]:
        """Serve the sockets and step the physics. Gives each camera's exposures, with its device's name."""
        self._motive.poll(now)
        for name, end in self._drives.items():
            board = self.world.cars[name].board
            assert board is not None
            end.poll(board.receive)
        while self.world.wake <= now:
            moment = self.world.advance()
            if now - moment.frame.captured < MAX_CATCH_UP:
                self._motive.publish(moment.frame)
                for name, data in moment.imu_bytes.items():
                    self._imus[name].broadcast(data)
                yield from ((scene, name) for name, scene in moment.scenes.items())

    def close(self) -> None:
        """Close every socket."""
        self._motive.close()
        for end in (*self._drives.values(), *self._imus.values()):
            end.close()


def wired_device(name: str, device: Device, wires: Wires, host: str) -> Device:
    """The device with its serial ports led to the virtual world on `host`."""
    device = stand_in(device)
    drive = device.drive and replace(device.drive, port=f"socket://{host}:{wires.drives.get(name, 0)}")
    imu = device.imu and replace(device.imu, port=f"socket://{host}:{wires.imus.get(name, 0)}")
    return replace(device, drive=drive, imu=imu)


def wired_optitrack(wires: Wires) -> OptiTrack:
    """The settings that reach the virtual Motive."""
    return OptiTrack(host="127.0.0.1", command_port=wires.motive)
