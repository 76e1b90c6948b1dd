"""Holds: the cars wait for ground truth or a link to come back, and may then drive on."""

from collections.abc import Generator, Iterable, Iterator, Mapping

from devices.agents.part import RECORD, Output
from devices.consensus import Seen
from devices.safety.lookout import Lookout
from testbed.bus.messages import Heartbeat, Progress
from testbed.recording.record_kinds import Hold, Parked
from testbed.schema.inventory import Safety
from testbed.schema.plan import Plan

SILENCE = 0.2  # beyond the hub's time-out, after which an agent counts as lost
CALM = 0.5  # for which all must have been well


class _Holding:
    """One hold. Knows how long the cars have waited, and whether anybody has touched them meanwhile."""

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


class Holds:
    """A run's holds. Each ends a leg, and a car that waits drives only on a later leg's heartbeat.

    `progress` and `heard` are the director's: each agent's last word, and when it came.
    """

    def __init__(
        self, plan: Plan, lookout: Lookout, progress: Mapping[str, Progress], heard: Mapping[str, float]
    ) -> None:
        self._plan, self._safety, self._lookout = plan, plan.safety, lookout
        self._progress, self._heard = progress, heard
        self._silence = plan.safety.hub_timeout + SILENCE
        self._current: _Holding | None = None
        self._leg, self._leg_began = 0, 0.0
        self._parked: list[str] = []

    def heartbeat(self, run: str, now: float) -> Heartbeat:
        """What the cars are to be told."""
        return Heartbeat(run, now, self._leg, self._current is not None, tuple(self._parked))

    def trouble(self, now: float, lost_truth: str | None) -> tuple[str, float] | None:
        """Why the cars must wait, if they must, and since when one of them may have."""
        cut_off, waiting = self._cut_off(now), self._waiting(now)
        reason = lost_truth or next(iter(cut_off.values()), None)
        if reason is None and not waiting:
            return None
        since = min([now, *(self._heard[name] + self._safety.hub_timeout for name in cut_off)])
        return reason or f"{', '.join(waiting)} heard nothing from the hub", since

    def begin(self, since: float, reason: str) -> Iterator[Output]:
        """Begin a hold, unless one has begun."""
        if self._current is None:
            self._current = _Holding(max(since, self._leg_began), reason, self._safety, self._lookout)
            yield Hold(self._current.start, None, reason), RECORD

    def go_on(self, now: float, lost_truth: str | None) -> Generator[Output, None, str | None]:
        """End the hold if all is well. Returns why the run must be aborted, if it must."""
        if (hold := self._current) is None:
            return None
        cut_off, driving = self._cut_off(now), self._driving()
        over = hold.is_over(
            now, lost_truth or next(iter(cut_off.values()), None), self._waiting(now) == driving
        )
        if handled := hold.handled(now, driving, over):
            return handled
        if over:
            yield from self.end(now)
            self._leg, self._leg_began = self._leg + 1, now
        elif now >= hold.deadline:
            if lost_truth or not cut_off or cut_off.keys() & self._plan.targets:
                return f"{hold.trouble}, and outlasted the `safety.hold` of {self._safety.hold:g} s"
            hold.deadline = now + 2 * hold.calm  # only observers are missing, and a run can do without them
            for name in cut_off:
                yield from self.park(name, "it was out of touch for longer than `safety.hold`")
        return None

    def end(self, now: float) -> Iterator[Output]:
        """Record the end of the hold, if there is one. It began when the first car stopped."""
        hold, self._current = self._current, None
        if hold is not None:
            stood = [held.since for name in self._driving() if (held := self._progress[name].held)]
            yield Hold(max(min([hold.start, *stood]), self._leg_began), now, hold.reason), RECORD

    def park(self, name: str, reason: str) -> Iterator[Output]:
        """Go on without this observer's driving."""
        if name not in self._parked:
            self._parked.append(name)
            yield Parked(name, reason), RECORD

    def _driving(self) -> list[str]:
        return [name for name in self._plan.cars if name not in self._parked]

    def _cut_off(self, now: float) -> dict[str, str]:
        """The cars whose link is lost. Without `safety.hold`, the run does not stop for an observer."""
        lost = {}
        for name in self._driving() if self._safety.hold else self._plan.targets:
            if now - self._heard[name] > self._silence:
                lost[name] = f"{name}'s agent fell silent for {self._silence:g} s"
            elif (held := self._progress[name].held) and not held.hears_hub:
                lost[name] = f"{name} heard nothing from the hub for {self._safety.hub_timeout:g} s"
        return lost

    def _waiting(self, now: float) -> list[str]:
        """The cars that wait in this leg, or that have not heard that the last hold is over."""
        overdue = self._current is None and now - self._leg_began > self._silence
        held = {name: self._progress[name].held for name in self._driving()}
        return [name for name, one in held.items() if one and (one.leg == self._leg or overdue)]
