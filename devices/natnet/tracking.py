"""Decides which of Motive's poses are the truth about the cars. No I/O and no clock."""

import math
from typing import NamedTuple

from devices.readings import Body, MocapFrame
from testbed.geometry import Pose, wrap
from testbed.schema.inventory import Device

MARGIN = 1.5  # on a car's top speed, and on how sharply it can turn
SLACK, TURN_SLACK = 0.05, 0.35  # a step in position or yaw this small is never a jump
SETTLE = 1.0  # how long a body must stay after a jump; well past the 0.3 s at which the guard stops the cars
FORESIGHT = 0.5  # how long a car's last velocity says where to expect it


class _Fix(NamedTuple):
    time: float
    position: tuple[float, float, float]
    yaw: float


class _Car:
    """One device's trusted track and, after a jump, the doubted one."""

    def __init__(self, device: Device) -> None:
        self.body = device.rigid_body
        self.rear_axle = device.rear_axle.pose()
        self.why_missing: str | None = "no frame has come from Motive"
        self.trusted: _Fix | None = None
        self._before: _Fix | None = None
        self._doubted: _Fix | None = None
        self._doubted_since = 0.0
        self._speed = MARGIN * device.max_speed
        self._curvature = MARGIN * math.tan(device.max_steering) / device.wheelbase

    def accepts(self, fix: _Fix, cars: list["_Car"]) -> bool:
        if self._doubted is not None and self._can_reach(self._doubted, fix):
            # Still where it jumped to. That the car could have driven there by now proves nothing.
            self._doubted = fix
            if fix.time - self._doubted_since < SETTLE:
                return False
            self.trusted = None
        elif self.trusted is not None and (
            not self._can_reach(self.trusted, fix) or self._took_anothers_place(fix, cars)
        ):
            self._doubted, self._doubted_since = fix, fix.time
            return False
        self._before, self.trusted, self._doubted = self.trusted, fix, None
        return True

    def _can_reach(self, start: _Fix, end: _Fix) -> bool:
        distance = math.dist(start.position, end.position)
        # A car turns only by driving, along an arc at most π/2 times its chord.
        return (
            distance <= SLACK + self._speed * max(end.time - start.time, 0.0)
            and abs(wrap(end.yaw - start.yaw)) <= TURN_SLACK + self._curvature * distance * math.pi / 2
        )

    def _took_anothers_place(self, fix: _Fix, cars: list["_Car"]) -> bool:
        """Bodies mostly swap while both are hidden, and after such a gap either place is within reach."""
        surprise = self._surprise(fix)
        return SLACK < surprise < math.inf and any(car._surprise(fix) < surprise / 2 for car in cars)

    def _surprise(self, fix: _Fix) -> float:
        """How far `fix` is from where this car is expected."""
        last, before = self.trusted, self._before
        if last is None or fix.time - last.time > FORESIGHT:
            return math.inf
        if before is None or before.time >= last.time:
            return math.dist(last.position, fix.position)
        share = (fix.time - last.time) / (last.time - before.time)
        (x, y, z), (x0, y0, _) = last.position, before.position
        return math.dist((x + share * (x - x0), y + share * (y - y0), z), fix.position)


class Tracker:
    """Turns frames into rear-axle poses by device name, leaving out lost bodies and impossible jumps."""

    def __init__(self, devices: dict[str, Device]) -> None:
        self._cars = {name: _Car(device) for name, device in devices.items() if device.rigid_body is not None}

    def update(self, frame: MocapFrame) -> dict[str, Pose]:
        """The poses in this frame that can be trusted. Give every frame, in order."""
        poses, cars = {}, list(self._cars.values())
        for name, car in self._cars.items():
            found = [body for body in frame.bodies if car.body in (body.name, body.id)]
            if len(found) != 1:
                car.why_missing = _not_found(car.body, len(found), frame.bodies)
                continue
            pose = found[0].pose @ car.rear_axle
            if not (found[0].tracked and math.isfinite(sum(pose.position) + sum(pose.quaternion))):
                car.why_missing = (
                    f"Motive has lost rigid body `{car.body}`: uncover its markers, or move it into view"
                )
            elif not car.accepts(_Fix(frame.captured, pose.position, pose.yaw), cars):
                car.why_missing = (
                    f"rigid body `{car.body}` jumped in a way that the car cannot: "
                    "give each car its own asymmetric marker pattern"
                )
            else:
                car.why_missing, poses[name] = None, pose
        return poses

    def missing(self) -> dict[str, str]:
        """For each device that had no pose in the last frame, why."""
        return {name: car.why_missing for name, car in self._cars.items() if car.why_missing}


def _not_found(wanted: str | int | None, count: int, bodies: list[Body]) -> str:
    if count:
        return f"Motive streams {count} rigid bodies as `{wanted}`: give each its own name and id"
    streamed = ", ".join(f"{body.name or 'unnamed'} (id {body.id})" for body in bodies) or "nothing"
    return f"Motive streams {streamed}, but no `{wanted}`: enable it there, or correct `rigid_body`"
