"""The SMC as an agent: `smc.Service`, for senders who speak as themselves."""

from msgspec import Struct

from devices.agents.part import RECORD, Outputs, Part
from devices.methods.selecting import Selectors
from smc.messages import EndService, MessageA, MessageB, MessageC, Refusal
from smc.service import Service
from testbed.recording.record_kinds import Notice
from testbed.schema.plan import Plan

EXPIRY_PERIOD = 0.5
COMPLAINT_PERIOD = 1.0  # for each sender, so that a broken one cannot fill the recording
MAX_ROWS = 16  # checking a measurement takes their cube, during which no target is served


class Center(Part):
    """Records each message in the order in which it was served, which is all that a replay needs."""

    hears = (MessageA, MessageC, EndService)

    def __init__(self, plan: Plan) -> None:
        self._selectors = Selectors(plan)
        self.service = Service(
            plan.levels,
            selector=self._selectors,
            estimator="robust" if plan.estimator == "robust" else "paper",
            p=plan.p,
            figures=plan.figures,
            certificate=plan.certificate,
        )
        self._targets = set(plan.targets)
        self._next_expiry = 0.0
        self._complained: dict[str, float] = {}

    def receive(self, now: float, sender: str, message: Struct) -> Outputs:
        assert isinstance(message, (MessageA, MessageC, EndService))
        claimed = message.sensor if isinstance(message, MessageC) else message.vehicle
        if claimed != sender:
            yield from self._refuse(now, Refusal(sender, f"it spoke as {claimed[:64]!r}"))
            return
        if message.vehicle not in self._targets:
            yield from self._refuse(
                now, Refusal(sender, f"{message.vehicle[:64]!r} is not a target in this run")
            )
            return
        if _rows(message) > MAX_ROWS:
            yield from self._refuse(now, Refusal(sender, f"its measurement has more than {MAX_ROWS} rows"))
            return
        answer = self._serve(now, message)
        if isinstance(answer, MessageB):
            yield answer, sender
        yield message, RECORD
        yield from ((values, RECORD) for values in self._selectors.recorded())
        if isinstance(answer, MessageB):
            yield answer, RECORD
        elif answer is not None:
            yield from self._refuse(now, answer)

    def _serve(self, now: float, message: MessageA | MessageC | EndService) -> MessageB | Refusal | None:
        if now >= self._next_expiry:  # on a message rather than a timer, so that a replay expires alike
            self._next_expiry = now + EXPIRY_PERIOD
            self.service.expire(now)
        if isinstance(message, MessageC):
            return self.service.offer(message, now)
        if isinstance(message, MessageA):
            return self.service.serve(message, now)
        self.service.end(message)
        return None

    def _refuse(self, now: float, refusal: Refusal) -> Outputs:
        if now >= self._complained.get(refusal.sender, -COMPLAINT_PERIOD) + COMPLAINT_PERIOD:
            self._complained[refusal.sender] = now
            yield refusal, refusal.sender
            yield Notice("refused", refusal.sender, refusal.reason), RECORD


def _rows(message: MessageA | MessageC | EndService) -> int:
    if isinstance(message, EndService):
        return 0
    return len((message.onboard if isinstance(message, MessageA) else message.measurement).C)
