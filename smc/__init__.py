"""The Sensor Management Center's method as a library, with no sockets, files or clocks.

`select` answers one question: which sensors to buy. `smc.estimator` and `smc.service` are the vehicle's and
the center's halves of the running service. Equation numbers are those of arXiv:2605.16801.
"""

from smc.checks import SmcError
from smc.problem import Problem
from smc.selection import Choice, Sensor, select

__all__ = ["Choice", "Problem", "Sensor", "SmcError", "select"]
