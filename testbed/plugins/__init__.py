"""The one way that code is plugged in: built in, from an installed package, or from a file of the lab's.

`pinning` turns a name into a hash when a run is planned. `plugin` makes an instance of what has that hash,
and holds it to account. Only what this process has been handed, which `shelf` keeps, can be run.
"""

from testbed.plugins.context import Context
from testbed.plugins.kinds import PluginError

__all__ = ["Context", "PluginError"]
