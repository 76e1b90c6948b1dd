"""The SMC as an agent: `smc.Service`, for senders who speak as themselves."""

from msgspec import Struct

from devices.agents.part import RECORD, Outputs, Part
from devices.agents.repeats import Answering
from devices.methods.selecting import Selectors
from smc.messages import EndService, MessageA, MessageB, MessageC, Refusal
from smc.selection import Selector
from smc.service import Service
from testbed.bus.messages import Offers
from testbed.recording.record_kinds import Notice
from testbed.schema.plan import Plan

EXPIRY_PERIOD = 0.5
COMPLAINT_PERIOD = 1.0  # for each sender, so that a broken one cannot fill the recording
MAX_ROWS = 16  # checking a measurement takes their cube, during which no target is served


class Center(Part):
    """Records each message in the order in which it was served, which is all that a replay needs.

    A repeated Message A gets the same answer again, and is neither served nor recorded.
    """

    hears = (MessageA, MessageC, Offers, EndService)

    def __init__(self, plan: Plan, selector: Selector | None = None) -> None:
        """`selector` takes the place of the plan's."""
        self._selectors = Selectors(plan)
        self.service = Service(
            plan.levels,
            selector=selector or self._selectors,
            estimator="robust" if plan.estimator == "robust" else "paper",
            p=plan.p,
            figures=plan.figures,
            certificate=plan.certificate,
            max_age=max(0.25, plan.dt),  # these two grow only with the long steps of some logs
            timeout=max(2.0, 3 * plan.dt),
        )
        self._answering = {name: Answering() for name in plan.targets}
        self._next_expiry = 0.0
        self._complained: dict[str, float] = {}

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        if type(message) is Offers:
            return [output for offer in message.offers for output in self.receive(now, sender, offer)]
        assert isinstance(message, (MessageC, MessageA, EndService))
        if objection := self._objection(sender, message):
            return self._refuse(now, Refusal(sender, objection))
        if isinstance(message, MessageA):
            return self._answer(now, message)
        self._expire(now)
        if isinstance(message, EndService):
            self.service.end(message)
        elif refusal := self.service.offer(message, now):
            return (message, RECORD), *self._refuse(now, refusal)
        return ((message, RECORD),)

    def _answer(self, now: float, request: MessageA) -> Outputs:
        """Message B leaves before anything else is done."""
        answering = self._answering[request.vehicle]
        if (sent := answering.recall(request)) is not None:
            yield from ((answer, request.vehicle) for answer in sent)
            return
        self._expire(now)
        answer = self.service.serve(request, now)
        if isinstance(answer, MessageB):
            yield answer, request.vehicle
            answering.keep(request, answer)
            yield from ((record, RECORD) for record in (request, *self._selectors.recorded(), answer))
        else:
            answering.keep(request, None)
            yield request, RECORD
            yield from self._refuse(now, answer)

    def _objection(self, sender: str, message: MessageA | MessageC | EndService) -> str | None:
        if isinstance(message, MessageC):
            claimed, rows = message.sensor, len(message.measurement.C)
        else:
            claimed, rows = message.vehicle, len(message.onboard.C) if isinstance(message, MessageA) else 0
        if claimed != sender:
            return f"it spoke as {claimed[:64]!r}"
        if message.vehicle not in self._answering:
            return f"{message.vehicle[:64]!r} is not a target in this run"
        return f"its measurement has more than {MAX_ROWS} rows" if rows > MAX_ROWS else None

    def _expire(self, now: float) -> None:
        if now >= self._next_expiry:  # on a message rather than a timer, so that a replay expires alike
            self._next_expiry = now + EXPIRY_PERIOD
            self.service.expire(now)

    def _refuse(self, now: float, refusal: Refusal) -> Outputs:
        if now >= self._complained.get(refusal.sender, -COMPLAINT_PERIOD) + COMPLAINT_PERIOD:
            self._complained[refusal.sender] = now
            yield refusal, refusal.sender
            yield Notice("refused", refusal.sender, refusal.reason), RECORD
