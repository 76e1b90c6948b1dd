"""The plan's selector, once for each target."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from smc.problem import Pick, Problem
from smc.selection import checked_pick
from smc.selectors import SELECTORS, Selector
from testbed.plugins import Context
from testbed.plugins.kinds import Kind
from testbed.plugins.plugin import Plugin
from testbed.schema.plan import Plan
from testbed.schema.plugins import PluginValues

SELECTOR = Kind("selector", SELECTORS, ("__call__",), takes=("problem",))


class Selectors:
    """One selector for `smc.service.Service`, which passes each problem on to its vehicle's instance."""

    def __init__(self, plan: Plan) -> None:
        self._dt, use = plan.dt, plan.use("selector")
        self._plugins = {
            name: Plugin(SELECTOR, use, Context("selector", name, plan.devices.get(name), plan.seed))
            for name in plan.targets
        }
        self._selectors = {name: _selector(plugin) for name, plugin in self._plugins.items()}
        self.same_as = SELECTORS.get(use.name)
        """The built-in one that it stands for, if any, for which the service may have a quicker way."""

    def __call__(self, problem: Problem) -> Any:
        plugin, selector = self._plugins[problem.vehicle], self._selectors[problem.vehicle]
        problem.time = round(problem.step * self._dt, 6)  # as the scenario counts it
        if plugin.is_built_in:
            return selector(problem)
        check = partial(_pick, count=len(problem.names), may_repeat=not plugin.use.file)
        return plugin.ask(check, selector, problem.copy())

    def recorded(self) -> list[PluginValues]:
        """What they have recorded since this was last asked."""
        return [values for plugin in self._plugins.values() for values in plugin.context.take()]


def arguments_of(plugin: Plugin) -> int:
    """A class is built from its options alone, and a function takes the problem before them."""
    return 0 if inspect.isclass(plugin.code) else 1


def _pick(answer: Any, count: int, may_repeat: bool) -> Pick:
    """Refuses what only passes for indices. A package's selector has always been allowed to repeat one."""
    given = answer.indices if isinstance(answer, Pick) else answer
    if isinstance(given, str | bytes | Mapping):
        raise TypeError(f"a selector must return a list of indices, not the {type(given).__name__} {given!r}")
    pick = checked_pick(answer, count)
    if len(distinct := set(pick.indices)) < len(pick.indices):
        if len(pick.indices) == count and distinct <= {0, 1}:
            raise ValueError(
                f"a selector must return indices, not the mask {pick.indices}; use np.flatnonzero"
            )
        if not may_repeat:
            raise ValueError(f"a selector must return each index once, not {pick.indices}")
    return pick


def _selector(plugin: Plugin) -> Selector:
    selector: Selector = plugin.bound(1) if arguments_of(plugin) else plugin.build()
    return selector
