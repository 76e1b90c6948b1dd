"""What a car's calibration file holds, and a plan carries to its agent."""

from typing import Annotated

from msgspec import Meta

from testbed.schema.inventory import Section

Gain = Annotated[float, Meta(ge=0.5, le=2)]


class CarFigures(Section, frozen=True):
    """How a car answers its commands, as `calibration.car` measured it. The defaults are a perfect car's."""

    steering_trim: Annotated[float, Meta(ge=-0.3, le=0.3)] = 0.0  # it steers gain × command + trim
    steering_gain: Gain = 1.0
    speed_gain: Gain = 1.0  # its speed over the command
    encoder_gain: Gain = 1.0  # its speed over what its board reports
    dead_band: Annotated[float, Meta(ge=0, le=1)] = 0.0  # it stands at commands below this
    imu_reversed: bool = False
    delay: Annotated[float, Meta(ge=0, le=1)] = 0.0  # of its motion behind a command
    braking: Annotated[float, Meta(gt=0, le=100)] | None = None
