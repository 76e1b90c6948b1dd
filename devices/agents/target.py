"""The target: steps its filter, asks the SMC for help, and steers on its own estimate."""

import math

from msgspec import Struct

from devices.agents.navigator import Navigator
from devices.agents.onboard import MAX_AGE, Onboard
from devices.agents.part import ALL, RECORD, Outputs, Part
from devices.agents.pilot import Pilot
from devices.methods.estimating import Estimation
from devices.readings import DriveReading, ImuReading
from smc.checks import SmcError
from smc.messages import MessageA, MessageB
from testbed.bus.messages import Beacon, Bound, Fix, Prepare, Stop
from testbed.recording.record_kinds import StepInput
from testbed.schema.events import Event, Level, Request


class Target(Part):
    """Never waits on the network: drives on its onboard update at once, and steers again on Message B.

    `Truth` is not among what it hears.
    """

    hears = (Fix, ImuReading, DriveReading, MessageA, MessageB, Stop)

    def __init__(self, name: str, prepare: Prepare, pilot: Pilot) -> None:
        self._name, self._run, self._plan, self._pilot = name, prepare.run, prepare.plan, pilot
        self._onboard = Onboard(f"{self._plan.seed}/{name}/onboard", self._plan.devices[name].imu is not None)
        self._loaded = [Estimation(name, self._plan) for _ in range(2)]
        self._navigator: Navigator | None = None
        self._start, self._step = 0.0, -1
        self._level: Level | None = None
        self._ceiling: float | None = None
        self._in_session, self._reports_bound = False, name in prepare.report_bounds
        self._asked_at: float | None = None  # set while this step's Message B is awaited

    def waiting_for(self, now: float) -> str | None:
        return self._onboard.waiting_for(now) if self._navigator is None else None

    def begin(self, now: float, start: float) -> None:
        if now <= start:
            self._start = self.wake = start

    def apply(self, now: float, event: Event) -> None:
        self._onboard.apply(now, event)
        if isinstance(event.service, Request):
            self._level, self._ceiling = event.service.level or self._plan.level, event.service.ceiling
        elif event.service is not None:
            self._level, self._ceiling = self._plan.level if event.service == "request" else None, None

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        if type(message) is ImuReading:
            message = self._pilot.trim.yaw(message)
            self._onboard.add(message)
            return ((message, RECORD),)
        if type(message) is DriveReading:
            self._onboard.add(self._pilot.trim.speed(message))
        elif type(message) is Fix:
            if message.captured > now + MAX_AGE:
                return ()  # on the timeline of an abandoned run, which the mocap agent has yet to leave
            self._onboard.add(message)
            return ((message, RECORD),)
        elif type(message) is MessageB and message.step == self._step:
            return self._adopt(now, message)
        elif type(message) is MessageA and message.step == self._step and self._asked_at is not None:
            self._asked_at = now  # the host has just sent it
        elif type(message) is Stop and message.run == self._run:
            return self._finish()
        return ()

    def tick(self, now: float) -> Outputs:
        if self._pilot.halt is not None or self._step + 1 >= round(self._plan.duration / self._plan.dt):
            yield from self._finish()
            return
        if self._asked_at is not None:
            yield from self._close_step()
        self._step += 1
        inputs = self._inputs()
        self.wake = self._start + (self._step + 1) * self._plan.dt
        self._navigator = self._navigator or Navigator(self._name, self._plan, inputs, self._loaded)
        self._in_session = inputs.level is not None
        message = self._navigator.step(inputs)
        yield from self._pilot.drive(self._navigator.state)
        yield inputs, RECORD
        if message is not None:
            yield message, ALL
        if self._in_session:
            self._asked_at = now
        else:
            yield from self._close_step()

    def _adopt(self, now: float, answer: MessageB) -> Outputs:
        if self._navigator is None or self._asked_at is None:
            return
        try:
            self._navigator.accept(answer)
        except SmcError:  # the step counts as missed
            return
        yield from self._pilot.steer(self._navigator.state)
        yield from self._close_step(now - self._asked_at)

    def _inputs(self) -> StepInput:
        time = round(self._start + self._step * self._plan.dt, 6)
        initial = None
        if self._step == 0:
            initial = self._plan.cars[self._name].initial or self._onboard.align()
        control = [self._pilot.command.steering, self._pilot.command.acceleration]
        return StepInput(
            self._step, time, control, *self._onboard.take(time), self._level, self._ceiling, initial
        )

    def _close_step(self, round_trip: float | None = None) -> Outputs:
        assert self._navigator is not None
        self._asked_at = None
        estimate = self._navigator.close(round_trip)
        spread = math.sqrt(max(estimate.covariance[0][0], estimate.covariance[1][1]))
        yield Beacon(estimate.time, estimate.state, spread), ALL
        if self._reports_bound:
            yield Bound(self._run, estimate.time, max(estimate.certified[:2])), ALL
        for values in self._navigator.recorded():
            yield values, RECORD
        yield estimate, RECORD

    def _finish(self) -> Outputs:
        self.wake = math.inf
        if self._asked_at is not None:
            yield from self._close_step()
        if self._navigator is not None and self._in_session:
            self._in_session = False
            yield self._navigator.end(), ALL
