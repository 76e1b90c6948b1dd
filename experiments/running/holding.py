"""One hold: the cars wait for ground truth or a link to come back, and may then drive on."""

from collections.abc import Iterable

from devices.guard import Seen
from devices.safety.lookout import Lookout
from testbed.schema.inventory import Safety

CALM = 0.5  # for which all must have been well


class Holding:
    """Knows how long the cars have waited, and whether anybody has touched them meanwhile."""

    def __init__(self, start: float, reason: str, safety: Safety, lookout: Lookout) -> None:
        self.start, self.reason = start, reason
        self.trouble = reason  # the latest
        self.deadline = start + safety.hold
        self.calm = min(CALM, safety.hold / 4)
        self._lookout, self._all_told = lookout, start + safety.hub_timeout
        self._troubled = start
        self._resting: dict[str, Seen] = {}
        self._before = {
            name: check.accounts.moments[-1]
            for name, check in lookout.checks.items()
            if check.accounts.moments
        }

    def is_over(self, now: float, trouble: str | None, all_wait: bool) -> bool:
        """Whether all has been well for long enough, and every car stands and waits."""
        guard = self._lookout.guard
        if trouble or guard.blind(now):
            self._troubled, self.trouble = now, trouble or self.trouble
        return now - self._troubled >= self.calm and all_wait and not guard.moving(now)

    def handled(self, now: float, cars: Iterable[str], over: bool) -> str | None:
        """Which car has been moved since it came to rest: in plain view, or while it could not be seen."""
        guard = self._lookout.guard
        hidden, moving = guard.blind(now), guard.moving(now)
        for name in (name for name in cars if name not in hidden):
            seen, how = guard.cars[name], None
            if name not in moving and seen.time >= self._all_told:
                self._resting.setdefault(name, seen)
            if name in self._resting and seen.moved_from(self._resting[name]):
                how = f"it has moved by {abs(seen.position - self._resting[name].position):.2f} m or turned"
            elif over and name in self._before:
                how = self._lookout.checks[name].displaced(self._before[name])
            if how:
                return f"{name} was handled while the cars waited ({self.reason}): {how}"
        return None
