"""Judges from ground truth whether the cars may go on. The runner's heartbeat depends on it."""

import cmath
import math
from collections import deque
from itertools import combinations
from typing import NamedTuple

from devices.control import Track
from testbed.bus.messages import Truth
from testbed.geometry import wrap
from testbed.schema.plan import Plan

TRUTH_TIMEOUT = 0.3
REACTION = 0.1  # from a verdict here to the brakes: one heartbeat, the link and the board
CLEARANCE = 0.05
STANDING = 0.05  # m/s; marker noise alone gives about a tenth of this
SPEED_SPAN = 0.05
NUDGE, NUDGE_TURN = 0.02, 0.1  # beyond these, a car that should stand has been handled
REST = 1.0  # for the hand to leave, and for the fixes that align the IMU to be of the standing car


class _Seen(NamedTuple):
    time: float
    position: complex
    yaw: float


class _Motion(NamedTuple):
    """A car now, and the straight run that it needs to stop, since a stop also centres the wheels."""

    position: complex
    direction: complex
    run: complex


class Guard:
    """Watches the arena, each car's path and the gaps between cars."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._tracks = {name: Track(car, plan.devices[name].wheelbase) for name, car in plan.cars.items()}
        self._seen: dict[str, deque[_Seen]] = {}
        self._put_down: dict[str, _Seen] = {}  # where each car came to be, and when

    def see(self, truth: Truth) -> None:
        """Take in a frame."""
        for name, pose in truth.cars.items():
            if name not in self._plan.devices:
                continue
            seen = _Seen(truth.captured, complex(*pose.position[:2]), pose.yaw)
            was = self._put_down.setdefault(name, seen._replace(time=-math.inf))
            if abs(seen.position - was.position) > NUDGE or abs(wrap(seen.yaw - was.yaw)) > NUDGE_TURN:
                self._put_down[name] = seen
            history = self._seen.setdefault(name, deque())
            history.append(seen)
            while len(history) > 2 and truth.captured - history[1].time >= SPEED_SPAN:
                history.popleft()

    def unseen(self, now: float) -> list[str]:
        """The driving cars that have no fresh ground truth."""
        return [
            name
            for name in self._plan.cars
            if name not in self._seen or now - self._seen[name][-1].time >= TRUTH_TIMEOUT
        ]

    def moving(self, now: float) -> list[str]:
        """The driving cars that are seen to move."""
        seen = set(self._plan.cars).difference(self.unseen(now))
        return [name for name in self._plan.cars if name in seen and abs(self._velocity(name)) > STANDING]

    def before_start(self) -> str | None:
        """Why the cars, all of which are seen, may not start from where they stand."""
        for name, track in self._tracks.items():
            time, position, yaw = self._seen[name][-1]
            index = track.join(position.real, position.imag, yaw)
            place = complex(track.points[index])
            if (
                abs(place - position) > self._plan.margin
                or abs(wrap(track.directions[index] - yaw)) > math.pi / 3
            ):
                return (
                    f"{name} to be put on its path: it is at ({position.real:.2f}, {position.imag:.2f}) "
                    f"heading {yaw:.2f} rad, and the path is at ({place.real:.2f}, {place.imag:.2f}) heading "
                    f"{track.directions[index]:.2f} rad"
                )
            if time - self._put_down[name].time < REST:
                return f"{name} to stand still"
        return None

    def check(self, now: float) -> str | None:
        """Why the cars must stop, if they must."""
        if unseen := self.unseen(now):
            return f"no ground truth for {', '.join(unseen)} for {TRUTH_TIMEOUT} s"
        motions = {name: self._motion(name, now) for name in self._seen}
        for name in self._tracks:
            if reason := self._strays(name, motions[name]):
                return reason
        for a, b in combinations(motions, 2):
            if self._closing(a, motions[a], b, motions[b]):
                return f"{a} was closing on {b}"
        return None

    def _velocity(self, name: str) -> complex:
        first, last = self._seen[name][0], self._seen[name][-1]
        return (last.position - first.position) / (last.time - first.time) if last.time > first.time else 0j

    def _motion(self, name: str, now: float) -> _Motion:
        time, position, yaw = self._seen[name][-1]
        velocity = self._velocity(name)
        if abs(velocity) < STANDING or now - time >= TRUTH_TIMEOUT:  # a parked car stays where it was seen
            velocity = 0j
        seconds = now - time + REACTION + abs(velocity) / (2 * self._plan.devices[name].braking)
        return _Motion(position, cmath.rect(1, yaw), velocity * seconds)

    def _strays(self, name: str, motion: _Motion) -> str | None:
        size, arena, track = self._plan.devices[name].size, self._plan.arena, self._tracks[name]
        rest = motion.position + motion.run
        nose = rest + (size.length - size.overhang) * motion.direction
        if not (arena.x[0] <= nose.real <= arena.x[1] and arena.y[0] <= nose.imag <= arena.y[1]):
            return f"{name} was leaving the arena near ({nose.real:.2f}, {nose.imag:.2f})"
        if track.distance(rest.real, rest.imag) > self._plan.margin:
            return f"{name} was leaving its path by more than the margin of {self._plan.margin:g} m"
        return None

    def _closing(self, a: str, first: _Motion, b: str, second: _Motion) -> bool:
        """Whether two cars, each taken as three discs, would touch while both come to rest."""
        sizes = self._plan.devices[a].size, self._plan.devices[b].size
        shift = second.run - first.run
        if (
            not shift
            or abs(second.position - first.position) > abs(shift) + sizes[0].length + sizes[1].length
        ):
            return False
        discs = [
            [
                motion.position + (along - size.overhang) * motion.direction
                for along in (size.width / 2, size.length / 2, size.length - size.width / 2)
            ]
            for motion, size in zip((first, second), sizes, strict=True)
        ]
        touching = (sizes[0].width + sizes[1].width) / 2 + CLEARANCE
        for gap in (there - here for here in discs[0] for there in discs[1]):
            nearest = min(-(gap / shift).real, 1.0)
            if nearest > 0 and abs(gap + nearest * shift) < touching:
                return True
        return False
