"""Decides which of Motive's poses are the truth about the cars. No I/O and no clock."""

import math
from collections.abc import Iterable

from msgspec import Struct

from devices.readings import Body, MocapFrame
from testbed.geometry import Pose, Vector, wrap
from testbed.schema.inventory import USUAL_TIMEOUT, Device

MARGIN = 1.5  # on a car's top speed, and on how sharply it can turn
SLACK, TURN_SLACK = 0.05, 0.35  # a step in position or yaw this small is never a jump
SETTLE = 0.7  # how long a body must stay after a jump, beyond the time-out at which the guard stops the cars
FORESIGHT = 0.5  # how long a car's last velocity says where to expect it
SURPRISE = 0.02  # a pose that is taken though this far from where it was expected may prove an outlier
STEEPEST = 1.0  # rad; no car on a floor points further up or down
LIFTED = 0.1  # bodies that swap differ in height by less
PLAYBACK = "Motive is in Edit mode, playing a take back: put it in Live mode"
WRONG_AXIS = "set `optitrack.up_axis` to the poses' up axis, which Motive has in its streaming settings"


class _Fix(Struct, frozen=True):
    time: float
    position: Vector
    yaw: float


class _Track(Struct, frozen=True):
    """One account of where a car is: its last pose and velocity, and since when it has been told."""

    last: _Fix
    velocity: complex
    since: float

    def then(self, fix: _Fix) -> "_Track":
        (x, y, _), (last_x, last_y, _), span = fix.position, self.last.position, fix.time - self.last.time
        return _Track(fix, complex(x - last_x, y - last_y) / span if span > 0 else 0j, self.since)

    def continued(self, fix: _Fix) -> "_Track | None":
        """As `then`, if `fix` is plainly a small step to where the car was expected, as most are."""
        last = self.last
        (x, y, z), (last_x, last_y, last_z), span = fix.position, last.position, fix.time - last.time
        step, rise = complex(x - last_x, y - last_y), abs(z - last_z)
        small = 0.0 < span < FORESIGHT and abs(step) + rise < SLACK and abs(fix.yaw - last.yaw) < TURN_SLACK
        if small and abs(step - self.velocity * span) + rise < SURPRISE:
            return _Track(fix, step / span, self.since)
        return None

    def misses(self, fix: _Fix) -> float:
        """How far `fix` is from where this track expects the car."""
        (x, y, z), span = self.last.position, fix.time - self.last.time
        ahead = self.velocity * (span if span < FORESIGHT else FORESIGHT)
        return math.dist((x + ahead.real, y + ahead.imag, z), fix.position)


class _Car:
    """One device's trusted track and its rivals. Each pose goes to the one that explains it best.

    The doubted track begins with a jump. The former one is the trusted track as it was before a surprise, to
    go back to if that was an outlier.
    """

    def __init__(self, device: Device, settle: float) -> None:
        self.body, self.by_id = device.rigid_body, isinstance(device.rigid_body, int)
        self.rear_axle = device.rear_axle.pose().or_none()
        self.why_missing: str | None = "no frame has come from Motive or the pose source"
        self._trusted: _Track | None = None
        self._doubted: _Track | None = None
        self._former: _Track | None = None
        self._settle, self._wheelbase = settle, device.wheelbase
        self._speed = MARGIN * device.max_speed
        self._curvature = MARGIN * math.tan(device.max_steering) / device.wheelbase
        self._spin = MARGIN * device.max_turn_rate if device.is_differential else 0.0

    def accepts(self, fix: _Fix, cars: Iterable["_Car"]) -> bool:
        if self._trusted is None:
            self._trusted = _Track(fix, 0j, fix.time)
            return True
        if self._former is not None and fix.time - self._former.since > FORESIGHT:
            self._former = None
        if self._doubted is None and self._former is None and (track := self._trusted.continued(fix)):
            self._trusted = track
            return True
        track = self._best_for(fix)
        if track is not None and track is self._doubted:
            # Still where it jumped to. That the car could have driven there by now proves nothing.
            self._doubted = track.then(fix)
            if fix.time - track.since < self._settle:
                return False
            self._former = None
        elif track is None or self._took_anothers_place(track, fix, cars):
            self._doubted = _Track(fix, self._trusted.velocity, fix.time)
            return False
        elif self._former is None and track.misses(fix) > SURPRISE:
            self._former = _Track(track.last, track.velocity, fix.time)
        elif track is self._former:
            self._former = track.then(fix)
        self._trusted, self._doubted = track.then(fix), None
        return True

    def describe_jump(self, height: float) -> str:
        """What to make of a pose at this height that was not accepted."""
        if self._trusted and (rise := abs(height - self._trusted.last.position[2])) > LIFTED:
            return f"by {rise:.2f} m in height: unless the car was lifted, {WRONG_AXIS}"
        return "in a way that the car cannot: give each car its own asymmetric marker pattern"

    def _best_for(self, fix: _Fix) -> _Track | None:
        """The former track comes in only when the trusted one cannot go on, and only if it fits well."""
        tracks = [track for track in (self._trusted, self._doubted) if track and self._can_reach(track, fix)]
        trusted, former = self._trusted, self._former
        if trusted and former and trusted not in tracks and self._can_reach(former, fix):
            fits = self._misfit(former, fix) < max(SLACK, self._misfit(former, trusted.last))
            tracks += [former] if fits else []
        return min(tracks, key=lambda track: self._misfit(track, fix), default=None)

    def _misfit(self, track: _Track, fix: _Fix) -> float:
        return track.misses(fix) + self._wheelbase * abs(wrap(fix.yaw - track.last.yaw))

    def _can_reach(self, track: _Track, end: _Fix) -> bool:
        start = track.last
        distance = math.dist(start.position, end.position)
        if distance <= SLACK and abs(end.yaw - start.yaw) <= TURN_SLACK:
            return True
        span = max(end.time - start.time, 0.0)
        # A car that steers turns only by driving, along an arc at most π/2 times its chord.
        turn = self._spin * span or self._curvature * distance * math.pi / 2
        return distance <= SLACK + self._speed * span and abs(wrap(end.yaw - start.yaw)) <= TURN_SLACK + turn

    def _took_anothers_place(self, track: _Track, fix: _Fix, cars: Iterable["_Car"]) -> bool:
        """Bodies mostly swap while both are hidden, and after such a gap either place is within reach."""
        surprise = track.misses(fix)
        if surprise <= SLACK or fix.time - track.last.time > FORESIGHT:
            return False
        others = (car._trusted for car in cars if car is not self)
        return any(
            other and fix.time - other.last.time <= FORESIGHT and other.misses(fix) < surprise / 2
            for other in others
        )


class Tracker:
    """Turns frames into rear-axle poses by device name, leaving out lost bodies and impossible jumps."""

    def __init__(self, devices: dict[str, Device], timeout: float = USUAL_TIMEOUT) -> None:
        self._cars = {
            name: _Car(device, timeout + SETTLE)
            for name, device in devices.items()
            if device.rigid_body is not None
        }

    def update(self, frame: MocapFrame) -> dict[str, Pose]:
        """The poses in this frame that can be trusted. Give every frame, in order."""
        poses, cars = {}, self._cars.values()
        for name, car in self._cars.items():
            wanted, by_id, found = car.body, car.by_id, []
            for body in frame.bodies:
                if wanted == (body.id if by_id else body.name):
                    found.append(body)
            if frame.playback or len(found) != 1:
                car.why_missing = PLAYBACK if frame.playback else _not_found(wanted, len(found), frame.bodies)
                continue
            body = found[0]
            pose = body.pose if car.rear_axle is None else body.pose @ car.rear_axle
            (x, y, z), (a, b, c, d) = pose.position, pose.quaternion
            if not (body.tracked and math.isfinite(x + y + z + a + b + c + d)):
                car.why_missing = body.why_lost or (
                    f"Motive has lost rigid body `{car.body}`: uncover its markers, or move it into view"
                )
            elif abs(tilt := pitch(pose)) > STEEPEST:
                car.why_missing = f"rigid body `{car.body}` is tilted by {abs(tilt):.2f} rad: {WRONG_AXIS}"
            elif not car.accepts(_Fix(frame.captured, pose.position, pose.yaw), cars):
                car.why_missing = f"rigid body `{car.body}` jumped {car.describe_jump(z)}"
            else:
                car.why_missing, poses[name] = None, pose
        return poses

    def missing(self) -> dict[str, str]:
        """For each device that had no pose in the last frame, why."""
        return {name: car.why_missing for name, car in self._cars.items() if car.why_missing}


def pitch(pose: Pose) -> float:
    """How far a car's nose points above the floor. With the wrong up axis, this is its heading."""
    x, y, z, w = pose.quaternion
    up = 2.0 * (x * z - w * y)
    return math.asin(up) if -1.0 < up < 1.0 else math.copysign(math.pi / 2, up)


def _not_found(wanted: str | int | None, count: int, bodies: list[Body]) -> str:
    if count:
        return f"Motive streams {count} rigid bodies as `{wanted}`: give each its own name and id"
    streamed = ", ".join(f"{body.name or 'unnamed'} (id {body.id})" for body in bodies) or "nothing"
    return f"Motive streams {streamed}, but no `{wanted}`: enable it there, or correct `rigid_body`"
