"""How often records are acknowledged and sent again."""

from testbed.bus.messages import RecordsAck
from testbed.recording.record_kinds import Notice
from testbed.recording.spool import BATCH_BYTES, Intake, Spool


def test_a_steady_stream_is_acknowledged_now_and_then_and_never_sent_twice():
    spool, intake, answers, sent = Spool("run", "boot"), Intake(), 0, 0
    for tick in range(100):
        spool.add(now := tick / 10, Notice("warning", "", ""))
        batch = spool.batch(now)
        sent += len(batch.items)
        intake.take(batch)
        if intake.owes_answer(batch, now):
            answers += 1
            spool.acknowledge(RecordsAck("run", "boot", intake.next), now)
    assert sent == intake.taken == 100 and 20 <= answers <= 25


def test_each_batch_of_a_backlog_is_acknowledged_at_once():
    spool, intake = Spool("run", "boot"), Intake()
    for _ in range(3):
        spool.add(0.0, Notice("warning", "", "x" * BATCH_BYTES))
    while batch := spool.batch(0.0):
        intake.take(batch)
        assert intake.owes_answer(batch, 0.0)
        spool.acknowledge(RecordsAck("run", "boot", intake.next), 0.0)
    assert intake.taken == 3


def test_what_is_not_acknowledged_is_sent_again_ever_more_rarely():
    spool = Spool("run", "boot")
    spool.add(0.0, Notice("warning", "", ""))
    assert [tick / 4 for tick in range(50) if spool.batch(tick / 4)] == [0, 1.25, 3.5, 7.75, 12]
