"""An observer: turns what its camera sees into Messages C."""

import math
from collections import deque
from random import Random

from msgspec import Struct

from devices.agents.part import ALL, RECORD, Output, Outputs, Part, overtaken
from devices.agents.vehicle import OwnPose
from devices.readings import Sightings
from devices.vision.locate import match, scaled_variance
from smc.messages import MessageC
from smc.plain import direct_measurement
from testbed.bus.messages import Beacon, Truth
from testbed.geometry import Pose
from testbed.lab.calibration_files import Surface
from testbed.recording.snapshot import Snapshot
from testbed.schema.events import CameraFault, Event
from testbed.schema.plan import AXES, Plan

BEACON_LIFE = 0.5  # a car that has said nothing for longer cannot be told from the others
BEACONS_KEPT = 10
FRAME_LIFE = 1.0


class Seller(Part):
    """A sensor with a price, which the scenario may change, and a scripted fault."""

    def __init__(self, name: str, plan: Plan, cost: float) -> None:
        self._name, self._targets, self._cost = name, plan.targets, cost
        self._fault = CameraFault()

    def apply(self, now: float, event: Event) -> None:
        if event.camera is not None:
            self._fault = event.camera if isinstance(event.camera, CameraFault) else CameraFault()
        if event.price is not None:
            self._cost = event.price


class Observer(Seller):
    """Offers each target that it can tell apart from the other cars, in every frame."""

    hears = (Sightings, Beacon, Snapshot)

    def __init__(
        self,
        name: str,
        plan: Plan,
        camera: Pose,
        time_offset: float,
        carrier: OwnPose | None,
        surfaces: dict[str, Surface] | None = None,
    ) -> None:
        """`camera` is the optical frame: in the world, or in the car whose pose `carrier` knows."""
        super().__init__(name, plan, plan.devices[name].cost)
        self._camera, self._time_offset, self._carrier = camera, time_offset, carrier
        self._plan, self._variance = plan, plan.devices[name].variance
        self._surfaces = surfaces or {}
        self._beacons: dict[str, deque[Beacon]] = {}
        self._late: deque[tuple[float, Sightings]] = deque()
        self._last_frame = -math.inf

    def waiting_for(self, now: float) -> str | None:
        return None if now - self._last_frame < FRAME_LIFE + (self._plan.snapshots or 0) else "camera frames"

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        if type(message) is Beacon:
            if sender != self._name:
                self._hear_beacon(sender, message)
            return ()
        self._last_frame = now
        if not isinstance(message, Sightings):
            return [(message, RECORD)]
        if not self._fault.delay:
            return self._look(message)
        self._late.append((now + self._fault.delay, message))
        self.wake = self._late[0][0]
        return ()

    def _hear_beacon(self, sender: str, beacon: Beacon) -> None:
        if (heard := self._beacons.get(sender)) is None:
            self._beacons[sender] = deque([beacon], maxlen=BEACONS_KEPT)
        elif not overtaken(beacon.time, heard[-1].time):
            heard.append(beacon)

    def tick(self, now: float) -> Outputs:
        _, sightings = self._late.popleft()
        self.wake = self._late[0][0] if self._late else math.inf
        return self._look(sightings)

    def _look(self, sightings: Sightings) -> Outputs:
        if self._fault.blind:
            sightings = Sightings(sightings.captured, sightings.frame, [])
        outputs: list[Output] = []
        for offer in self._offers(sightings) if sightings.detections else ():
            outputs += (offer, ALL), (offer, RECORD)
        outputs.append((sightings, RECORD))
        return outputs

    def _offers(self, sightings: Sightings) -> list[MessageC]:
        captured, camera = sightings.captured - self._time_offset, self._camera
        if self._carrier is not None:
            if (car := self._carrier.at(captured)) is None:
                return []
            camera = car @ camera
        cars = {name: place for name, heard in self._beacons.items() if (place := _predict(heard, captured))}
        offers = []
        for target in self._targets:
            if target not in cars:
                continue
            x, y, heading, spread = cars[target]
            others = [place[:2] for name, place in cars.items() if name != target]
            size, surface = self._plan.devices[target].size, self._surfaces.get(target)
            found = match(sightings, camera, (x, y, heading), spread, size, others, surface)
            if found is not None:
                inflation, bias = scaled_variance(1.0, found.confidence), self._fault.bias
                variance = self._variance * inflation
                position = direct_measurement(
                    [(0, found.x + bias[0], variance), (1, found.y + bias[1], variance)]
                )
                offers.append(
                    MessageC(self._name, target, sightings.frame, captured, position, self._cost, inflation)
                )
        return offers


def _predict(beacons: deque[Beacon], time: float) -> tuple[float, float, float, float] | None:
    """A car's x, y, heading and spread at `time`, from its last beacon before it."""
    for beacon in reversed(beacons):
        if beacon.time <= time:
            break
    if abs(time - beacon.time) > BEACON_LIFE:
        return None
    x, y, heading, speed = beacon.state
    driven = speed * (time - beacon.time)
    return x + driven * math.cos(heading), y + driven * math.sin(heading), heading, beacon.spread


class IdealObserver(Seller):
    """A simulation's sensor: the truth plus white noise, at every step and at once."""

    hears = (Truth,)

    def __init__(self, name: str, plan: Plan) -> None:
        assert plan.ideal_sensors is not None
        sensor = plan.ideal_sensors[name]
        super().__init__(name, plan, sensor.cost)
        self._variances = {AXES.index(axis): variance for axis, variance in sensor.measures.items()}
        self._random = Random(f"{plan.seed}/{name}")

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        assert isinstance(message, Truth)
        for target in self._targets:
            pose, bias = message.cars[target], self._fault.bias
            state = (pose.position[0] + bias[0], pose.position[1] + bias[1], pose.yaw, message.speeds[target])
            rows = [
                (axis, self._random.gauss(state[axis], math.sqrt(variance)), variance)
                for axis, variance in self._variances.items()
            ]
            if not self._fault.blind:
                measurement = direct_measurement(rows)
                offer = MessageC(self._name, target, message.frame, message.captured, measurement, self._cost)
                yield offer, ALL
                yield offer, RECORD
