"""What runs on each machine: the agents, their drivers, and the virtual devices behind the wire.

It is used through commands. To add a drive board or an IMU, see `devices.uart`.
"""

import testbed.moved  # noqa: F401  (earlier releases' import paths)

__all__: list[str] = []
