"""A device's equipment. Times here are the process's own monotonic clock."""

from collections.abc import Iterable

from msgspec import Struct

from devices.agents.part import HOST, Output
from devices.agents.peripherals import Peripherals, virtual_camera
from devices.agents.wiring import NO_WORLD, Equipment
from devices.drivers.guarded import GuardedDrive
from devices.drivers.opening import open_drive, open_imu, open_sensor, open_virtual_sensor
from devices.readings import PluginReport, Scene
from devices.virtual.wires import wired_device
from devices.vision.camera_process import CameraProcess
from devices.watchdog import Watchdog
from testbed.bus.messages import Wires
from testbed.bus.names import look_up
from testbed.errors import LabError
from testbed.lab.process_startup import Configuration
from testbed.recording.record_kinds import DriveCommand, Estimate
from testbed.schema.inventory import Device
from testbed.schema.plan import Plan

POLL_PERIOD = 0.01  # of a camera
SERIAL_SOONEST, SERIAL_LATEST = 0.018, 0.028  # without one; the ports are read when a fix has woken the agent


class Attachments(Equipment):
    """A device's board, IMU and camera: real ones, or the virtual world's once it has said where they are."""

    wake = _soonest = 0.0

    def __init__(self, configuration: Configuration) -> None:
        self._configuration, self._name = configuration, configuration.name
        self._device = configuration.devices[self._name]
        self._peripherals = Peripherals()
        self._watchdog: Watchdog | None = None
        self._wires: Wires | None = None
        self._plan: Plan | None = None
        self._trouble: str | None = NO_WORLD
        self._failures: list[str] = []  # that end the run which is being prepared
        self._alarmed, self._estimates = False, None
        if configuration.backend == "hardware":
            if self._device.ros is not None and self._device.drive is not None:
                from devices.ros2.estimates import Estimates

                self._estimates = Estimates(self._name, self._device.ros)
            self._open_serial(self._device)
            if self._device.camera is not None:
                self._peripherals.camera = CameraProcess(self._device, configuration.folder)
            if self._device.sensor is not None:
                self._peripherals.sensor = open_sensor(self._device, self._name)

    @property
    def problem(self) -> str | None:
        problem = " ".join(filter(None, (self._trouble, self._peripherals.problem)))
        if not problem and self._watchdog is not None and self._plan is not None:
            problem = self._watchdog.failure or ""
        return problem or (self._estimates.link.problem if self._estimates else None)

    @property
    def board_problem(self) -> str | None:
        return self._peripherals.board.problem if self._peripherals.board else NO_WORLD

    def poll(self, now: float, needed: bool = False) -> Iterable[Output]:
        if now < self._soonest and not needed:
            return ()
        soonest, latest = (POLL_PERIOD,) * 2 if self._device.sells else (SERIAL_SOONEST, SERIAL_LATEST)
        self._soonest, self.wake = now + soonest, now + latest
        reports, self._failures = [PluginReport(now, [], failure) for failure in self._failures], []
        readings = self._peripherals.poll(now)
        was, self._alarmed = self._alarmed, self._is_unstopped()
        if self._alarmed and not was and self._watchdog is not None:
            self._watchdog.alarm()
        if self._estimates is not None:
            self._estimates.link.pump()
        return [(reading, HOST) for reading in (*readings, *reports)]

    def publish(self, estimate: Estimate, age: float) -> None:
        if self._estimates is not None:
            self._estimates.publish(estimate, age)

    def hear(self, message: Wires | Scene) -> None:
        if isinstance(message, Scene):
            self._peripherals.expose(message)
        elif message != self._wires and self._name in message.devices:
            self.close()
            self._wires = message
            hub = look_up(self._configuration.access.host)  # which the bus has done, or this had not come
            self._open_serial(wired_device(self._name, self._device, message, hub.address or hub.host))
            self._open_virtual_camera()
            self._open_virtual_sensor()

    def look(self) -> Struct | None:
        return self._peripherals.camera.snapshot() if self._peripherals.camera else None

    def begin(self, run: str, plan: Plan) -> None:
        self._plan, self._peripherals.snapshots = plan, plan.snapshots
        if self._watchdog is not None:
            failure = self._watchdog.arm(plan.safety.longest, car_answers=not self.board_problem)
            self._failures += filter(None, [failure])
        self._open_virtual_camera()
        self._open_virtual_sensor()

    def drive(self, command: DriveCommand) -> None:
        moving = self._device.moves(command.speed, command.steering)
        if self._watchdog is not None and moving:
            self._watchdog.feed(moving=True)
        self._peripherals.drive(command)
        if self._watchdog is not None and not (moving or self._is_unstopped()):
            self._watchdog.feed(moving=False)

    def end(self) -> None:
        self._plan = self._peripherals.snapshots = None
        self.drive(DriveCommand(0.0, 0.0))

    def close(self) -> None:
        self._peripherals.close()
        if self._estimates is not None:
            self._estimates.link.release()
        if self._watchdog is not None:
            self._watchdog.close()
            self._watchdog = None

    def _is_unstopped(self) -> bool:
        return isinstance(board := self._peripherals.board, GuardedDrive) and board.unstopped

    def _open_serial(self, device: Device) -> None:
        self._trouble = None
        if device.drive is not None:
            self._peripherals.board, self._watchdog = open_drive(device, self._name), Watchdog(device)
        if device.imu is not None:
            self._peripherals.imu = open_imu(device, self._name)

    def _open_virtual_sensor(self) -> None:
        if self._configuration.backend == "hardware" or self._device.sensor is None or self._plan is None:
            return
        if self._peripherals.sensor is not None:
            self._peripherals.sensor.close()
        self._peripherals.sensor = None
        try:
            self._peripherals.sensor = open_virtual_sensor(self._device, self._name, self._plan.seed)
        except LabError as error:
            self._failures.append(str(error))

    def _open_virtual_camera(self) -> None:
        if self._wires is None or self._device.camera is None:
            return
        if self._peripherals.camera is not None:
            self._peripherals.camera.close()
        devices, seed = (self._plan.devices, self._plan.seed) if self._plan else (self._wires.devices, 0)
        self._peripherals.camera = self._trouble = None
        try:
            folder = self._configuration.folder
            self._peripherals.camera = virtual_camera(self._name, self._device, devices, seed, folder)
        except LabError as error:
            self._trouble = str(error)
