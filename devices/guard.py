"""Judges from ground truth whether the cars may go on. The runner's heartbeat depends on it."""

import cmath
import math
from collections import deque
from itertools import combinations

from msgspec import Struct
from msgspec.structs import replace

from devices.consensus import Seen, consensus
from devices.control import Track
from testbed.bus.messages import Truth
from testbed.geometry import MAX_GAP, wrap
from testbed.schema.inventory import USUAL_TIMEOUT, CarSize
from testbed.schema.plan import Plan

REACTION = 0.1  # from a verdict here to the brakes: one heartbeat, the link and the board
LINK = 0.02  # the part of it before the board
CLEARANCE = 0.05
STANDING = 0.05  # m/s; marker noise alone gives about a tenth of this
SPINNING = 0.6  # rad/s, likewise
FRAMES = 4  # which give three velocities, of which one bad pose cannot spoil the median
BRIDGED = 0.35  # frames this far apart still tell one story, if the time-out allows
EXPECTED = 0.03  # a lone pose after a gap counts only this near to where the earlier ones put the car
BLIND = 0.15  # a car's place is only a projection when its pose is this old
REST = 1.0  # for the hand to leave, and for the fixes that align the IMU to be of the standing car
OFF_THE_FLOOR = 0.3


class Motion(Struct, frozen=True):
    """A car now, and the straight run that it needs to stop, since a stop also centres the wheels."""

    position: complex
    direction: complex
    run: complex
    speed: float

    def __str__(self) -> str:
        place = f"({self.position.real:.2f}, {self.position.imag:.2f})"
        return f"seen at {place} at {self.speed:.2f} m/s with a braking distance of {abs(self.run):.2f} m"


def braking_distance(plan: Plan, name: str, speed: float, age: float) -> float:
    """How far a car goes from where it was seen `age` ago, if it is stopped now.

    Time-outs beyond the usual let it drive on for that much longer, unseen or unheard.
    """
    delay = plan.cars[name].figures.delay if name in plan.cars else 0.0
    seconds = max(age, plan.safety.longest - USUAL_TIMEOUT) + max(REACTION, LINK + delay)
    return speed * (seconds + speed / (2 * plan.devices[name].braking))


class Bounds:
    """Where one car may be: inside the arena, and within the margin of its path."""

    def __init__(self, plan: Plan, name: str) -> None:
        device = plan.devices[name]
        self.track = Track(plan.cars[name], device.wheelbase)
        self._arena, self._margin = plan.arena, plan.margin
        self._nose = device.size.length - device.size.overhang
        self._measured, self._off = 0j, math.inf  # a recent point, and how far it was from the path

    def breach(
        self, position: complex, direction: complex, run: complex, room: float = 0.0
    ) -> tuple[str, str] | None:
        """Which bound a car breaks by the end of this run, or comes within `room` of, and how."""
        rest = position + run
        nose = rest + self._nose * direction
        if not self._inside(nose, room):
            return "the arena", f"put its nose outside the arena, at ({nose.real:.2f}, {nose.imag:.2f})"
        if self._off + abs(rest - self._measured) < self._margin - room:  # it can be no further off than that
            return None
        self._measured, self._off = rest, self.track.distance(rest.real, rest.imag)
        if (off := self._off) > self._margin - room:
            now = self.track.distance(position.real, position.imag)
            return (
                "its path",
                f"take it from {now:.2f} to {off:.2f} m off its path; `margin` is {self._margin:g} m",
            )
        return None

    def has_room_for(self, run: float) -> bool:
        """Whether a run of this length is in bounds from anywhere on the path, in any direction."""
        x, y = self.track.points.real, self.track.points.imag
        corners = complex(x.min(), y.min()), complex(x.max(), y.max())
        return run <= self._margin and all(self._inside(corner, run + self._nose) for corner in corners)

    def _inside(self, point: complex, room: float) -> bool:
        (west, east), (south, north) = self._arena.x, self._arena.y
        return west + room <= point.real <= east - room and south + room <= point.imag <= north - room


class Guard:
    """Watches the arena, each car's path and the gaps between cars."""

    def __init__(self, plan: Plan) -> None:
        self.cars: dict[str, Seen] = {}  # from the last few frames of each
        self._plan = plan
        self._bounds = {name: Bounds(plan, name) for name in plan.cars}
        self._frames = {name: deque[Seen](maxlen=FRAMES) for name in plan.devices}
        self._bridged = min(BRIDGED, plan.safety.truth_timeout)
        self._put_down: dict[str, Seen] = {}  # where each car came to be, and when

    def see(self, truth: Truth) -> None:
        """Take in a frame."""
        for name, pose in truth.cars.items():
            if (frames := self._frames.get(name)) is None:
                continue
            (x, y, z), time, yaw = pose.position, truth.captured, pose.yaw
            position, span = complex(x, y), time - frames[-1].time if frames else math.inf
            if span <= 0.0:
                continue
            if span > self._bridged:
                frames.clear()
                frames.append(Seen(time, position, yaw, z))
            else:
                last = frames[-1]
                velocity, turn_rate = (position - last.position) / span, wrap(yaw - last.yaw) / span
                frames.append(Seen(time, position, yaw, z, velocity, turn_rate))
            if name not in self.cars:
                self.cars[name], self._put_down[name] = frames[-1], replace(frames[-1], time=-math.inf)
            elif len(frames) == FRAMES:
                seen = consensus(frames)
                if span > MAX_GAP and abs(seen.position - position) > EXPECTED:
                    continue
                self.cars[name] = seen
                if seen.moved_from(self._put_down[name]):
                    self._put_down[name] = seen

    def unseen(self, now: float) -> list[str]:
        """The driving cars that have no fresh ground truth."""
        timeout = self._plan.safety.truth_timeout
        return [
            name
            for name in self._plan.cars
            if name not in self.cars
            or now - min(self._frames[name][-1].time, self.cars[name].time + BLIND) >= timeout
        ]

    def glimpsed(self, name: str) -> bool:
        """Whether poses of a car have come since it was last placed, but too few to place it by."""
        return name in self.cars and self._frames[name][-1].time > self.cars[name].time

    def blind(self, now: float) -> list[str]:
        """The driving cars whose place is only projected."""
        return [
            name for name in self._plan.cars if name not in self.cars or now - self.cars[name].time > BLIND
        ]

    def moving(self, now: float) -> list[str]:
        """The driving cars that are seen to move."""
        seen = set(self._plan.cars).difference(self.unseen(now))
        return [name for name in self._plan.cars if name in seen and self._moves(name)]

    def _moves(self, name: str) -> bool:
        seen, may_spin = self.cars[name], self._plan.devices[name].is_differential
        return abs(seen.velocity) > STANDING or (may_spin and abs(seen.turn_rate) > SPINNING)

    def before_start(self) -> str | None:
        """Why the cars, all of which are seen, may not start from where they stand."""
        for name, bounds in self._bounds.items():
            car, track = self.cars[name], bounds.track
            time, position, yaw = car.time, car.position, car.yaw
            index = track.join(position.real, position.imag, yaw)
            place = complex(track.points[index])
            if (
                abs(place - position) > self._plan.margin
                or abs(wrap(track.directions[index] - yaw)) > math.pi / 3
            ):
                return (
                    f"{name} to be put on its path: it is at ({position.real:.2f}, {position.imag:.2f}) "
                    f"heading {yaw:.2f} rad, and the path is at ({place.real:.2f}, {place.imag:.2f}) heading "
                    f"{track.directions[index]:.2f} rad{_aloft(car)}"
                )
            if time - self._put_down[name].time < REST:
                return f"{name} to stand still"
        return None

    def check(self, now: float) -> tuple[list[str], str] | None:
        """Which cars, all of which have been seen, could not stop in time any later, and why."""
        motions = {name: self._motion(name, now) for name in self.cars}
        for name, bounds in self._bounds.items():
            motion = motions[name]
            if breach := bounds.breach(motion.position, motion.direction, motion.run):
                reason = f"{name} was leaving {breach[0]}: it was {motion}, which would {breach[1]}"
                return [name], reason + _aloft(self.cars[name])
        for a, b in combinations(motions, 2):
            sizes = self._plan.devices[a].size, self._plan.devices[b].size
            if (gap := closing(sizes, motions[a], motions[b])) is not None:
                a, b = sorted((a, b), key=lambda name: -motions[name].speed)
                return [a, b], (
                    f"{a} was closing on {b}: it was {motions[a]}, and {b} was {motions[b]}, which would "
                    f"leave {max(gap, 0.0):.2f} m between them"
                )
        return None

    def _motion(self, name: str, now: float) -> Motion:
        car = self.cars[name]
        time, position, velocity = car.time, car.position, car.velocity
        speed, direction = abs(velocity), cmath.rect(1, car.yaw)
        gone = name not in self._plan.cars and now - time >= self._plan.safety.truth_timeout
        if speed < STANDING or gone:  # a parked car stays where it was seen
            return Motion(position, direction, 0j, 0.0)
        run = braking_distance(self._plan, name, speed, now - time)
        return Motion(position, direction, velocity * run / speed, speed)


def _aloft(car: Seen) -> str:
    hint = f". It is also {car.height:.2f} m off the floor, so check `optitrack.up_axis`"
    return hint if abs(car.height) > OFF_THE_FLOOR else ""


def closing(
    sizes: tuple[CarSize, CarSize], first: Motion, second: Motion, clearance: float = CLEARANCE
) -> float | None:
    """The gap between two cars, each taken as three discs, if it gets too small as they come to rest."""
    shift = second.run - first.run
    if not shift or abs(second.position - first.position) > abs(shift) + sizes[0].length + sizes[1].length:
        return None
    discs = [
        [
            motion.position + (along - size.overhang) * motion.direction
            for along in (size.width / 2, size.length / 2, size.length - size.width / 2)
        ]
        for motion, size in zip((first, second), sizes, strict=True)
    ]
    touching = (sizes[0].width + sizes[1].width) / 2
    for gap in (there - here for here in discs[0] for there in discs[1]):
        nearest = min(-(gap / shift).real, 1.0)
        if nearest > 0 and (left := abs(gap + nearest * shift) - touching) < clearance:
            return left
    return None
