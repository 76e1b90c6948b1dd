"""A codec on a link: the drive board and the IMU as agents use them."""

import math

from devices.readings import DriveReading, ImuReading
from devices.uart.codec import DriveCodec, ImuCodec
from devices.uart.link import Link, SerialLink
from devices.uart.registry import drive_codec, imu_codec
from testbed.geometry import wrap
from testbed.plugins.plugin import Plugin
from testbed.schema.inventory import Device, Drive, Imu

POLL_PERIOD = 0.02  # at which a drive board is asked for its speed
SPEED_PERIOD = 0.9 * POLL_PERIOD  # so that a caller with jitter asks every time
FRESH = POLL_PERIOD + 1e-4  # for a caller that keeps to the period, the last reply always is
VOLTAGE_PERIOD = 0.5
REPLY_TIMEOUT = 0.035
SILENCE = 0.5  # without a reading, after which there is a problem


class _Silence:
    """Tells a board that says nothing from one that is not understood."""

    def __init__(self, what: str, config: Drive | Imu, usual_baud: int) -> None:
        self.problem: str | None = None
        self._what, self._config, self._baud = what, config, config.baud or usual_baud
        self._since: float | None = None
        self._heard_bytes = False

    def note(self, now: float, heard_bytes: bool, understood: bool) -> None:
        if understood:
            self.problem, self._since, self._heard_bytes = None, None, False
            return
        self._heard_bytes |= heard_bytes
        if self._since is None:
            self._since = now
        elif now - self._since > SILENCE:
            who, driver = f"The {self._what} on {self._config.port}", self._config.driver
            self.problem = (
                f"{who} is not understood: check `driver` ({driver}) and `baud` ({self._baud})."
                if self._heard_bytes
                else f"{who} is silent: check its power, its wiring, `port` and `baud` ({self._baud})."
            )


class DriveBoard:
    """Commands a car's motor and steering, and reads its speed and battery."""

    def __init__(self, codec: DriveCodec, config: Drive, link: Link) -> None:
        self._codec, self._link = codec, link
        self._silence = _Silence("drive board", config, codec.baud)
        self._asked = self._asked_voltage = -math.inf
        self._waiting = False
        self._losses, self._answered = link.losses, -math.inf

    @property
    def problem(self) -> str | None:
        """What is wrong and how to fix it, or None."""
        return self._link.problem or self._codec.problem or self._silence.problem

    def command(self, speed: float, steering: float) -> None:
        """Send one command now, clamped to the device's limits. A value that is not finite means stop."""
        if (allowed := self._codec.device.clamped(speed, steering)) is None:
            self.stop()
            return
        self._notice_loss()
        self._link.write(self._codec.drive(*allowed))

    def stop(self) -> None:
        """Bring the car to rest, with its wheels straight."""
        self._notice_loss()
        self._link.write(_certain_stop(self._codec))

    def poll(self, now: float) -> list[DriveReading]:
        """The replies that have arrived, stamped with when they were asked for. Call at 50 Hz or more."""
        data = self._link.read()
        self._notice_loss()
        replies = self._codec.decode(data) if data else []
        if replies:
            self._answered = now
        elif SILENCE < now - self._answered < math.inf:  # behind a UART, a board comes and goes unannounced
            self._answered = -math.inf
            self._codec.forget()
        captured = self._asked if self._waiting else now
        self._silence.note(now, bool(data), bool(replies))
        self._waiting = self._waiting and not replies
        if now - self._asked >= (REPLY_TIMEOUT if self._waiting else SPEED_PERIOD):
            # A board may give its voltage in place of its speed, and a step should not be left with none.
            speed_is_old = not self._waiting and FRESH < now - self._answered < math.inf
            voltage = now - self._asked_voltage >= VOLTAGE_PERIOD and not speed_is_old
            if voltage:
                self._asked_voltage = now
            self._asked, self._waiting = now, True
            self._link.write(self._codec.request(voltage))
        return [DriveReading(captured, *reply) for reply in replies]

    def close(self) -> None:
        """Stop the car and close the port."""
        self.stop()
        self._link.close()

    def _notice_loss(self) -> None:
        if self._losses != self._link.losses:
            self._losses = self._link.losses
            self._codec.forget()


class ImuBoard:
    """Reads a car's yaw."""

    def __init__(self, codec: ImuCodec, config: Imu, link: Link) -> None:
        self._codec, self._link, self._sign = codec, link, config.yaw_sign or 1
        self._silence = _Silence("IMU", config, codec.baud)
        self._polled: float | None = None

    @property
    def problem(self) -> str | None:
        """What is wrong and how to fix it, or None."""
        return self._link.problem or self._silence.problem

    def poll(self, now: float) -> list[ImuReading]:
        """The readings that have arrived, spread evenly over the time since the last poll."""
        data = self._link.read()
        yaws = self._codec.decode(data) if data else []
        self._silence.note(now, bool(data), bool(yaws))
        span = 0.0 if self._polled is None else now - self._polled
        self._polled = now
        return [
            ImuReading(now - span * (1 - number / len(yaws)), wrap(self._sign * yaw))
            for number, yaw in enumerate(yaws, 1)
        ]

    def close(self) -> None:
        """Close the port."""
        self._link.close()


def open_drive(device: Device, link: Link | None = None, plugin: Plugin | None = None) -> DriveBoard:
    """The device's drive board, on its port unless a link is given. Every connection begins with a stop."""
    codec = drive_codec(device, plugin)
    assert device.drive is not None
    if link is None:
        link = _stopping_link(codec, device.drive)
    else:
        link.write(_certain_stop(codec))
    return DriveBoard(codec, device.drive, link)


def open_imu(device: Device, link: Link | None = None, plugin: Plugin | None = None) -> ImuBoard:
    """The device's IMU, on its port unless a link is given."""
    codec = imu_codec(device, plugin)
    assert device.imu is not None
    return ImuBoard(codec, device.imu, link or SerialLink(device.imu.port, device.imu.baud or codec.baud))


def stop_now(device: Device, plugin: Plugin | None = None) -> bool:
    """Stop the motor, whoever else has its port open, and say whether the bytes left this machine."""
    codec = drive_codec(device, plugin)
    assert device.drive is not None
    return _stopping_link(codec, device.drive).close()


def _certain_stop(codec: DriveCodec) -> bytes:
    # A board that is part-way through a command takes the first stop, or two, for the rest of it.
    return 3 * codec.stop()


def _stopping_link(codec: DriveCodec, config: Drive) -> SerialLink:
    return SerialLink(
        config.port, config.baud or codec.baud, rtscts=codec.rtscts, greeting=_certain_stop(codec)
    )
