"""What runs on each machine: the agents, their drivers, and the virtual devices behind the wire.

It is used through commands. To add a drive board or an IMU, see `devices.uart`.
"""

__all__: list[str] = []
