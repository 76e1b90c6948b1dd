"""Drive boards and IMUs on serial ports: each a small pure codec on one shared pyserial link."""

from devices.uart.boards import DriveBoard, ImuBoard, open_drive, open_imu, stop_now
from devices.uart.codec import DriveCodec, ImuCodec, Telemetry
from devices.uart.registry import check_drivers

__all__ = [
    "DriveBoard",
    "DriveCodec",
    "ImuBoard",
    "ImuCodec",
    "Telemetry",
    "check_drivers",
    "open_drive",
    "open_imu",
    "stop_now",
]
