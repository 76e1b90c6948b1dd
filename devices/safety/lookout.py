"""All that the runner knows of how the cars move: the guard, and a cross-check for each car."""

from collections import deque

from devices.guard import STANDING, Guard
from devices.safety.cross_check import CrossCheck
from testbed.bus.messages import Odometry, Truth
from testbed.schema.plan import Plan

REPORTS = 8  # over which an encoder says whether its car stands
ROLLING = 0.15  # m/s; well above an encoder's noise over that time


class Lookout:
    """A simulation's vehicle has no hardware to doubt, and so no cross-check."""

    def __init__(self, plan: Plan) -> None:
        self.guard = Guard(plan)
        self.checks = {name: CrossCheck(name, plan) for name in plan.cars if plan.ideal_sensors is None}
        self._plan = plan
        self._reports = {name: deque[Odometry](maxlen=REPORTS) for name in self.checks}

    def see(self, truth: Truth) -> None:
        """Take in a frame."""
        self.guard.see(truth)
        for name, check in self.checks.items():
            if name in truth.cars:
                check.see(truth.captured, truth.cars[name])

    def hear(self, name: str, report: Odometry) -> None:
        """Take in a car's own account."""
        if name in self.checks:
            self.checks[name].hear(report)
            self._reports[name].append(report)

    def lost_truth(self, now: float) -> str | None:
        """Why the cars must stop for want of ground truth, if they must."""
        unseen = self.guard.unseen(now)
        if gone := [name for name in unseen if not self.guard.glimpsed(name)]:
            return f"no ground truth for {', '.join(gone)} for {self._plan.safety.truth_timeout:g} s"
        if unseen:
            return self._out_of_sight(unseen[0], now)
        if (blind := self.guard.blind(now)) and (found := self.guard.check(now)):
            for name in set(blind).intersection(found[0]):
                return f"{self._out_of_sight(name, now)}, by when {found[1]}"
        return None

    def _out_of_sight(self, name: str, now: float) -> str:
        glimpses = " but for glimpses, too brief to place it by" if self.guard.glimpsed(name) else ""
        return f"no ground truth for {name} for {now - self.guard.cars[name].time:.2f} s{glimpses}"

    def danger(self, now: float) -> tuple[str, bool] | None:
        """Why the cars must stop for good, by what is not only projected, and whether sources disagree."""
        for check in self.checks.values():
            if check.finding:
                return check.finding, True
        if (found := self.guard.check(now)) is None or set(found[0]).intersection(self.guard.blind(now)):
            return None
        name, reason = found[0][0], found[1]
        cause = self.checks[name].suspicion() if name in self.checks else None
        return (f"{reason}. Also, {cause}", True) if cause else (reason, False)

    def not_at_rest(self, now: float, stopped: float) -> dict[str, str]:
        """The cars that are not known to stand after a stop at that time, each with what is known."""
        doubts = dict.fromkeys(self.guard.moving(now), "is still moving after the stop")
        unseen = self.guard.unseen(now)
        for name, check in self.checks.items():
            if name in doubts or name not in self.guard.cars or not (name in unseen or check.finding):
                continue
            last, speed = self.guard.cars[name], self._own_speed(name, now)
            moved = name in unseen and abs(last.velocity) > STANDING
            if speed is not None and abs(speed) > ROLLING:
                doubts[name] = "is still moving after the stop, by its own encoder"
            elif moved and (speed is None or last.time > stopped):
                place = f"({last.position.real:.2f}, {last.position.imag:.2f})"
                doubts[name] = (
                    f"was last seen at {place} at {abs(last.velocity):.2f} m/s, and may still be moving"
                )
            elif speed is None and check.finding:
                doubts[name] = "may still be moving: it reports no speed, and its ground truth is in doubt"
        return doubts

    def _own_speed(self, name: str, now: float) -> float | None:
        reports = self._reports[name]
        if len(reports) < 2 or now - reports[-1].time > self._plan.safety.longest:
            return None
        first, last = reports[0], reports[-1]
        if first.counted is None or last.counted is None or last.time <= first.time:
            return None
        return (last.counted - first.counted) / (last.time - first.time)
