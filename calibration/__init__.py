"""Measure the lab: camera intrinsics and poses, noise figures and a detector.

This package offers commands, `python -m calibration.NAME`, and no library.
`testbed.lab.calibration_files` reads the files that they write.
"""

import testbed.moved  # noqa: F401  (earlier releases' import paths)

__all__: list[str] = []
