"""Makes up for what `calibration.car` found, so that the logic above it has a perfect car."""

import math

from msgspec.structs import replace

from devices.readings import DriveReading, ImuReading
from testbed.recording.record_kinds import DriveCommand
from testbed.schema.car_figures import CarFigures

ABOVE_DEAD_BAND = 0.015  # more than its measurement's error


class Trim:
    """With the default figures, everything passes unchanged."""

    def __init__(self, figures: CarFigures) -> None:
        self._figures = figures
        self._slowest = (
            (figures.dead_band + ABOVE_DEAD_BAND) * figures.speed_gain if figures.dead_band else 0.0
        )

    def driven(self, speed: float) -> float:
        """How fast the car goes when this is wanted: a speed in its dead band is raised above that."""
        return math.copysign(self._slowest, speed) if 0.0 < abs(speed) < self._slowest else speed

    def command(self, wanted: DriveCommand) -> DriveCommand:
        """What to tell the board. A stop stays the board's own stop."""
        figures = self._figures
        if not (wanted.speed or wanted.steering):
            return wanted
        speed = self.driven(wanted.speed) / figures.speed_gain
        steering = (wanted.steering - figures.steering_trim) / figures.steering_gain
        return DriveCommand(speed, steering, wanted.acceleration)

    def speed(self, reading: DriveReading) -> DriveReading:
        """The board's reading, in true metres a second."""
        if reading.speed is None or self._figures.encoder_gain == 1:
            return reading
        return replace(reading, speed=reading.speed * self._figures.encoder_gain)

    def yaw(self, reading: ImuReading) -> ImuReading:
        """The IMU's reading, positive to the left."""
        return replace(reading, yaw=-reading.yaw) if self._figures.imu_reversed else reading
