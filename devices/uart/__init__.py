"""Drive boards and IMUs on serial ports: each a small pure codec on one shared pyserial link."""

from devices.uart.codec import DriveCodec, ImuCodec, Telemetry

__all__ = ["DriveCodec", "ImuCodec", "Telemetry"]
