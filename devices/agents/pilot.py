"""The only logic that commands a drive board, and the car's own reasons to stop."""

import math
from collections.abc import Sequence

from msgspec import Struct

from devices.agents.part import BOARD, RECORD, Outputs, Part, is_due
from devices.control import Follower
from devices.readings import DriveReading
from testbed.bus.messages import Estop, Halt, Heartbeat, Prepare, Stop
from testbed.recording.record_kinds import DriveCommand, Health
from testbed.schema.events import Event

HUB_TIMEOUT = 0.3
BOARD_TIMEOUT = 0.3
MAX_CLOCK_UNCERTAINTY = 0.025  # half a step
LOW_READINGS = 3  # in a row, so that neither a sag nor one corrupt reply stops the car
STOP_PERIOD = 0.05  # a stop is repeated, because the wire has no acknowledgement
STOP = DriveCommand(0.0, 0.0)


class Pilot(Part):
    """Follows the path while all is well. Once it has stopped, nothing in this run starts it again."""

    hears = (Heartbeat, Estop, Stop, DriveReading, Health)

    def __init__(self, name: str, prepare: Prepare) -> None:
        plan = prepare.plan
        self.command = STOP
        self.measured_speed = 0.0
        self._run, self._dt, self._duration = prepare.run, plan.dt, plan.duration
        self._drive = plan.devices[name].drive
        self._follower = Follower(plan.cars[name], plan.devices[name])
        self._end = math.inf  # known once the start is
        self._stopped = False
        self._hub_heard = self._board_heard = -math.inf
        self._voltage, self._low_readings = math.inf, 0
        self._uncertainty = 0.0

    def waiting_for(self, now: float) -> str | None:
        halt = self._objection(now)
        return f"this to clear: {halt.text}" if halt else None

    def begin(self, now: float, start: float) -> None:
        self._end = start + self._duration
        self.wake = min(now, start)
        if now > start and not self._stopped:
            self.halt, self._stopped = Halt("late", "it joined a run that had already begun"), True

    def apply(self, now: float, event: Event) -> None:
        if event.speed is not None:
            self._follower.reference = event.speed

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        match message:
            case Heartbeat(run=self._run):  # counted from when it was sent, so an old one is worth nothing
                self._hub_heard = max(self._hub_heard, message.time)
            case DriveReading():
                self._hear_board(now, message)
                yield message, RECORD
            case Health():
                self._uncertainty = message.clock_uncertainty
            case Estop():
                yield from self._stop(now, Halt("estop", f"emergency stop by {message.who}"))
            case Stop(run=self._run):
                yield from self._stop(now, None)
        if self._end < math.inf and not self._stopped:
            yield from self.tick(now)

    def tick(self, now: float) -> Outputs:
        if self._stopped:
            self.wake = now + STOP_PERIOD
            yield STOP, BOARD
        elif (halt := self._objection(now)) or is_due(self._end, now):
            yield from self._stop(now, halt)
        else:
            self.wake = min(self._hub_heard + HUB_TIMEOUT, self._board_heard + BOARD_TIMEOUT, self._end)

    def drive(self, state: Sequence[float]) -> Outputs:
        """Command one step from this state."""
        if not self._stopped:
            steering = self._follower.steer(state)
            acceleration = self._follower.accelerate(state[3], self._dt)
            yield from self._issue(DriveCommand(self._follower.speed, steering, acceleration))

    def steer(self, state: Sequence[float]) -> Outputs:
        """Correct this step's steering from a better estimate of the same moment."""
        if not self._stopped:
            steering = self._follower.steer(state)
            yield from self._issue(DriveCommand(self.command.speed, steering, self.command.acceleration))

    def _issue(self, command: DriveCommand) -> Outputs:
        self.command = command
        yield command, BOARD
        yield command, RECORD

    def _stop(self, now: float, halt: Halt | None) -> Outputs:
        if not self._stopped:
            self._stopped, self.halt, self.wake = True, halt, now + STOP_PERIOD
            yield from self._issue(STOP)

    def _hear_board(self, now: float, reading: DriveReading) -> None:
        self._board_heard = now
        if reading.speed is not None:
            self.measured_speed = reading.speed
        if reading.voltage is not None and self._drive is not None:
            self._voltage = reading.voltage
            self._low_readings = self._low_readings + 1 if reading.voltage < self._drive.min_voltage else 0

    def _objection(self, now: float) -> Halt | None:
        if is_due(self._hub_heard + HUB_TIMEOUT, now):
            return Halt("hub", f"it heard nothing from the hub for {HUB_TIMEOUT} s")
        if is_due(self._board_heard + BOARD_TIMEOUT, now):
            return Halt("board", f"its drive board was silent for {BOARD_TIMEOUT} s")
        if self._low_readings >= (LOW_READINGS if self._end < math.inf else 1):
            return Halt("battery", f"its battery is at {self._voltage:.2f} V, below `drive.min_voltage`")
        if self._uncertainty > MAX_CLOCK_UNCERTAINTY:
            return Halt("clock", f"its clock is uncertain by {1000 * self._uncertainty:.0f} ms")
        return None
