"""What a pose source, a drive, an IMU and a sensor have to provide, and how each is opened."""

from devices.drivers.protocols import Drive, Driver, Imu, PoseSource, Sensor, Standby, VirtualSensor
from devices.readings import Body, DriveReading, ImuReading, MocapFrame, Observation, Scene
from testbed.geometry import Pose

__all__ = [
    "Body",
    "Drive",
    "DriveReading",
    "Driver",
    "Imu",
    "ImuReading",
    "MocapFrame",
    "Observation",
    "Pose",
    "PoseSource",
    "Scene",
    "Sensor",
    "Standby",
    "VirtualSensor",
]
