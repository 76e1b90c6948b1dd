"""One colour image from a device's camera, as it travels over the bus and lies in a recording."""

from msgspec import Struct

from testbed.lab.calibration_files import Intrinsics


class Snapshot(Struct, frozen=True):
    """`image` is a JPEG or PNG file, and `captured` is stamped as the camera stamps its sightings."""

    captured: float
    image: bytes
    intrinsics: Intrinsics
