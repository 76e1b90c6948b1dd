"""Message A is asked again within its step, and is paid for once. All in lockstep time."""

from collections import Counter
from itertools import count
from random import Random

import pytest
from msgspec.structs import replace

from devices.agents.center import Center
from devices.agents.part import RECORD
from devices.agents.repeats import GIVE_UP, TRIES, Asking
from experiments.running.director import HEARTBEAT_PERIOD
from smc.messages import Measurement, MessageA, MessageB, Refusal
from testbed.bus.messages import Beacon, Fix, Progress, Stop, Truth
from testbed.recording.record_kinds import Estimate, Notice
from tests.labs import Rig, plan_of

SERVED = "timeline=[{at: 0, position: {noise: 0.11}, service: request}]"
EYE = [[0.01 * (row == column) for column in range(4)] for row in range(4)]
REQUEST = MessageA("target", 0, 0.0, Measurement([], [], []), [0.0] * 4, EYE, 2)


def run_losing(lose, duration=2, timeline=SERVED):
    rig = Rig(plan_of("degrade_gps", f"duration={duration}", timeline))
    rig.asked = []

    def watch(sender, name, message):
        if isinstance(message, MessageA):
            rig.asked.append((message.step, rig.now - message.time))
        return isinstance(message, (MessageA, MessageB)) and lose(message)

    rig.lose = watch
    return rig.run()


def test_a_sound_network_carries_each_request_once():
    assert [step for step, _ in run_losing(lambda _: False, 1).asked] == list(range(20))


def test_a_fifth_lost_each_way_costs_no_step_and_no_second_charge():
    random = Random(1)
    rig = run_losing(lambda _: random.random() < 0.2, 4)
    estimates, service = rig.of(Estimate), rig.agents["center"]._parts[0].service
    assert len(rig.asked) > 100 and not any(estimate.missed for estimate in estimates)
    assert [a.step for a in rig.of(MessageA)] == [b.step for b in rig.of(MessageB)] == list(range(80))
    paid = sum((Counter(estimate.payments) for estimate in estimates), Counter())
    assert paid and service.ledger == pytest.approx(paid)
    assert service.charged == {"target": pytest.approx(paid.total())} and not rig.of(Notice)


def test_repeats_stay_within_their_step_and_cease_while_the_smc_is_away():
    rig = run_losing(lambda message: message.step < 30)
    tries = Counter(step for step, _ in rig.asked)
    assert [tries[step] for step in (0, 10, round(GIVE_UP / 0.05) + 1, 29, 35)] == [TRIES, TRIES, 1, 1, 1]
    assert max(age for _, age in rig.asked) < 0.05
    assert [estimate.missed for estimate in rig.of(Estimate)] == [True] * 30 + [False] * 10


def test_what_a_scenario_loses_is_not_made_up_for():
    rig = run_losing(lambda _: False, timeline="timeline=[{at: 0, service: request, link: {loss: 0.4}}]")
    assert max(Counter(step for step, _ in rig.asked).values()) == 1
    assert 15 < sum(estimate.missed for estimate in rig.of(Estimate)) < 35


def test_a_slow_network_is_not_asked_twice():
    asking, answer = Asking(0.05), Center(plan_of("degrade_gps")).service.serve(REQUEST, 0.0)
    for step in range(5):
        asking.sent(now := 0.05 * step, replace(REQUEST, step=step, time=now))
        patience = asking.wake - now
        assert asking.is_news(now + 0.012, replace(answer, step=step))
        assert not asking.is_news(now + 0.02, replace(answer, step=step))
    assert patience == pytest.approx(0.018)


def test_the_center_answers_a_repeat_alike_though_the_service_would_refuse_it():
    center = Center(plan_of("degrade_gps"))
    (answer, _), *_ = center.receive(0.0, "target", REQUEST)
    list(center.receive(0.05, "target", replace(REQUEST, step=1, time=0.05)))
    assert list(center.receive(0.06, "target", replace(REQUEST))) == [(answer, "target")]
    assert isinstance(center.service.serve(REQUEST, 0.06), Refusal)
    changed = list(center.receive(0.07, "target", replace(REQUEST, prior=[1.0] * 4)))
    assert [type(message) for message, to in changed if to != RECORD] == [Refusal]


def test_a_run_is_the_same_if_old_datagrams_come_after_newer_ones():
    plan = plan_of("degrade_gps", "duration=2", SERVED)
    plain, rig, seen = Rig(plan).run(), Rig(plan), {}
    deliver = rig.deliver

    def with_an_old_one(sender, name, message):
        deliver(sender, name, message)
        if isinstance(message, (Fix, Truth, Beacon, Progress)) and sender in rig.agents:
            earlier = seen.setdefault((sender, name, type(message)), [])
            earlier.append(message)
            deliver(sender, name, earlier[-3]) if len(earlier) > 2 else None

    rig.deliver = with_an_old_one
    assert rig.run().of(Estimate) == plain.of(Estimate) != []


@pytest.mark.parametrize("lost", [0, 1, 5, 1000])
def test_a_stop_is_repeated_until_it_arrives_and_the_heartbeats_deadline_holds_if_it_never_does(lost):
    rig = Rig(plan_of("degrade_gps", "duration=8", SERVED)).run(0.5)
    since, copies = rig.now, count()
    rig.lose = lambda _, name, message: name == "target" and isinstance(message, Stop) and next(copies) < lost
    rig.act("runner", rig.director.abort(rig.now, "interrupted by Ctrl-C", "interrupted"))
    assert rig.run().stops["target"] - since <= min(0.01 + lost * HEARTBEAT_PERIOD, 0.3) + 1e-5
