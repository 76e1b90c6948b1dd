"""The only logic that commands a drive board, and the car's own reasons to stop."""

import math
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from devices.agents.part import BOARD, RECORD, RESOLUTION, Output, Outputs, Part, is_due
from devices.agents.trim import Trim
from devices.control import Follower
from devices.control.controllers import CONTROLLER
from devices.readings import DriveReading
from testbed.bus.messages import Estop, Halt, Heartbeat, Held, Prepare, Stop
from testbed.plugins import Context
from testbed.plugins.plugin import Plugin
from testbed.recording.record_kinds import DriveCommand, Health
from testbed.schema.events import Event
from testbed.schema.plan import Move

BOARD_TIMEOUT = 0.3
MAX_CLOCK_UNCERTAINTY = 0.025  # half a step
LOW_READINGS = 3  # in a row, so that neither a sag nor one corrupt reply stops the car
STOP_PERIOD = 0.05  # a stop is repeated, because the wire has no acknowledgement
OVERSLEPT = 0.05  # an agent that wakes this late was itself held up, and not its board
GIVE_UP = 1.5  # after the hold that the runner allows, for a runner that is never heard again
STOP = DriveCommand(0.0, 0.0)


class Pilot(Part):
    """Follows the path while all is well. It drives on after a hold, but never after a stop."""

    hears = (Heartbeat, Estop, Stop, DriveReading, Health, Halt)

    def __init__(self, name: str, prepare: Prepare) -> None:
        plan = prepare.plan
        self.command = STOP  # what the car should do, before the trim
        self.trim = Trim(plan.cars[name].figures)
        self._counted: float | None = None
        self._run, self._dt, self._duration = prepare.run, plan.dt, plan.duration
        self._name, self._safety, self._leg = name, plan.safety, 0
        self._drive = plan.devices[name].drive
        context = Context(CONTROLLER.name, name, plan.devices[name], plan.seed)
        controller = Plugin(CONTROLLER, plan.use(CONTROLLER.name), context)
        self._follower, self._steps = Follower(plan.cars[name], plan.devices[name], controller), 0
        self._end = math.inf  # known once the start is
        self._stopped = False
        self._hub_heard = self._board_heard = -math.inf
        self._voltage, self._low_readings = math.inf, 0
        self._uncertainty = 0.0

    @property
    def measured_speed(self) -> float:
        """By its encoder, or as commanded if its drive reports no speed."""
        return self.command.speed if self._counted is None else self._counted

    def waiting_for(self, now: float) -> str | None:
        halt = self._objection(now, self._hears_hub(now))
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
        outputs: list[Output] = []
        if type(message) is DriveReading:
            message = self.trim.speed(message)
            self._hear_board(now, message)
            outputs.append((message, RECORD))
        elif type(message) is Heartbeat:  # counted from when it was sent, so an old one is worth nothing
            if message.run == self._run and message.time >= self._hub_heard:
                outputs = self._hear_hub(now, message)
        elif isinstance(message, Health):
            self._uncertainty = message.clock_uncertainty
        elif isinstance(message, Estop):
            outputs = self._stop(now, Halt("estop", f"emergency stop by {message.who}"))
        elif isinstance(message, Halt):
            outputs = self._stop(now, message)
        elif isinstance(message, Stop) and message.run == self._run:
            outputs = self._stop(now, None)
        if self._end < math.inf and not self._stopped:
            outputs += self.tick(now)
        return outputs

    def tick(self, now: float) -> list[Output]:
        hears_hub = self._hears_hub(now)
        if now - self.wake > OVERSLEPT and hears_hub:
            self._board_heard = now
        if self._stopped:
            self.wake = now + STOP_PERIOD
            return [(STOP, BOARD)]
        if (halt := self._objection(now, hears_hub)) or self._end <= now + RESOLUTION:
            return self._stop(now, halt)
        if self.held is not None or not hears_hub:
            return self._wait(now)
        hub_silent = self._hub_heard + self._safety.hub_timeout
        self.wake = min(hub_silent, self._board_heard + BOARD_TIMEOUT, self._end)
        return []

    def drive(self, state: Sequence[float]) -> Outputs:
        """Command one step from this state."""
        self._follower.time, self._steps = round(self._steps * self._dt, 6), self._steps + 1
        if self.held is not None:
            self.command = DriveCommand(0.0, 0.0, self._follower.brake(self._dt))
        if self._stopped or self.held is not None:
            return ()
        steering = self._follower.steer(state)
        acceleration = self._follower.accelerate(state[3], self._dt)
        return self._issue(DriveCommand(self._follower.speed, steering, acceleration))

    def steer(self, state: Sequence[float]) -> Outputs:
        """Correct this step's steering from a better estimate of the same moment."""
        if self._stopped or self.held is not None:
            return ()
        steering = self._follower.steer(state)
        return self._issue(DriveCommand(self.command.speed, steering, self.command.acceleration))

    def make(self, move: Move, state: Sequence[float]) -> Outputs:
        """Command one step of a move, at its speed whatever the encoder says."""
        if self._stopped or self.held is not None:
            return ()
        self._follower.speed = move.speed
        steering = self._follower.steer(state) if move.steering is None else move.steering
        return self._issue(DriveCommand(move.speed, steering))

    def _issue(self, command: DriveCommand) -> list[Output]:
        self.command, trimmed = command, self.trim.command(command)
        outputs: list[Output] = [(trimmed, BOARD), (trimmed, RECORD)]
        for values in self._follower.controller.context.take():
            outputs.append((values, RECORD))
        return outputs

    def _hear_hub(self, now: float, beat: Heartbeat) -> list[Output]:
        self._hub_heard, self._leg = beat.time, beat.leg
        if self._name in beat.parked:
            return self._stop(now, Halt("hub", "it was out of touch for longer than `safety.hold`"))
        if beat.hold and not self._stopped:
            outputs = self._wait(now)
            assert self.held is not None
            self.held = replace(self.held, leg=beat.leg)
            return outputs
        if self.held is not None and beat.leg > self.held.leg and self._hears_hub(now):
            self.held = None
        return []

    def _wait(self, now: float) -> list[Output]:
        if self.held is None:
            self.held, self.wake = Held(self._leg, now, self._hears_hub(now)), now + STOP_PERIOD
            return self._issue(STOP)
        self.held = replace(self.held, hears_hub=self._hears_hub(now))
        if not is_due(self.wake, now):
            return []
        self.wake = now + STOP_PERIOD
        return [(STOP, BOARD)]

    def _stop(self, now: float, halt: Halt | None) -> list[Output]:
        if self._stopped:
            return []
        self._stopped, self.halt, self.held, self.wake = True, halt, None, now + STOP_PERIOD
        return self._issue(STOP)

    def _hear_board(self, now: float, reading: DriveReading) -> None:
        self._board_heard = now
        if reading.speed is not None:
            self._counted = reading.speed
        if reading.voltage is not None and self._drive is not None:
            self._voltage = reading.voltage
            self._low_readings = self._low_readings + 1 if reading.voltage < self._drive.min_voltage else 0

    def _hears_hub(self, now: float) -> bool:
        return self._hub_heard + self._safety.hub_timeout > now + RESOLUTION

    def _may_wait(self, now: float) -> bool:
        """Whether a silent hub is only a lost link. With the board silent too, the trouble is on the car."""
        if not self._safety.hold or self._end == math.inf or is_due(self._board_heard + BOARD_TIMEOUT, now):
            return False
        return self.held is None or now - self.held.since < self._safety.hold + GIVE_UP

    def _objection(self, now: float, hears_hub: bool) -> Halt | None:
        if not (hears_hub or self._may_wait(now)):
            return Halt("hub", f"it heard nothing from the hub for {self._safety.hub_timeout:g} s")
        if self._board_heard + BOARD_TIMEOUT <= now + RESOLUTION:
            return Halt("board", f"its drive board was silent for {BOARD_TIMEOUT} s")
        if self._low_readings >= (LOW_READINGS if self._end < math.inf else 1):
            return Halt("battery", f"its battery is at {self._voltage:.2f} V, below `drive.min_voltage`")
        if self._uncertainty > MAX_CLOCK_UNCERTAINTY:
            return Halt("clock", f"its clock is uncertain by {1000 * self._uncertainty:.0f} ms")
        return None
