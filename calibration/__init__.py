"""Measure the lab: camera intrinsics and poses, noise figures and a detector.

This package offers commands, `python -m calibration.NAME`, and no library. `testbed.calibrations` reads the
files that they write.
"""

__all__: list[str] = []
