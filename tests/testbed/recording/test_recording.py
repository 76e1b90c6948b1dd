from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.bus.messages import RecordsAck
from testbed.errors import InputError, LabError
from testbed.recording import mcap_file as recording
from testbed.recording.mcap_file import Recorder, read_recording
from testbed.recording.record_kinds import Served
from testbed.recording.spool import Intake, Spool


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A recording of 100 messages, and its size after each tenth."""
    path, sizes = tmp_path_factory.mktemp("recording") / "run.mcap", []
    recorder = Recorder(path, [Served])
    for number in range(100):
        recorder.add("center", round(number / 7, 6), Served(number))
        if number % 10 == 9:
            recorder.flush()
            sizes.append(path.stat().st_size)
    recorder.close()
    return path, sizes


def test_messages_and_times_come_back_exactly(written):
    assert list(read_recording(written[0], [Served])) == [
        ("center", round(n / 7, 6), Served(n)) for n in range(100)
    ]


@given(st.floats(0.02, 1), st.sampled_from([b"", bytes(4096)]))
def test_a_file_cut_anywhere_keeps_all_that_was_flushed(written, share, tail):
    path, sizes = written
    size = round(share * path.stat().st_size)
    cut = path.with_name("cut.mcap")
    cut.write_bytes(path.read_bytes()[:size] + tail)  # a power cut can leave zeros at the end
    got = [message.duration for _, _, message in read_recording(cut, [Served])]
    assert got == list(range(len(got))) and len(got) >= 10 * sum(flushed <= size for flushed in sizes)


@pytest.mark.parametrize("content", [b"", b"time,x\n1,2\n" * 9, b"\x89MCAP0\r\n"])
def test_another_file_is_refused(tmp_path, content):
    (tmp_path / "run.mcap").write_bytes(content)
    with pytest.raises(InputError, match="not a recording"):
        list(read_recording(tmp_path / "run.mcap", [Served]))


def test_a_newer_format_asks_for_an_upgrade(written):
    newer = written[0].with_name("newer.mcap")
    version = b"smc-testbed recording %d"
    newer.write_bytes(written[0].read_bytes().replace(version % recording.FORMAT, version % 9))
    with pytest.raises(LabError, match="Upgrade"):
        list(read_recording(newer, [Served]))


def test_a_recording_is_never_overwritten(written):
    with pytest.raises(InputError, match="never overwritten"):
        Recorder(Path(written[0]), [Served])


def deliver(spool, intake, now, batch_arrives=True, ack_arrives=True):
    batch = spool.batch(now)
    if batch is None or not batch_arrives:
        return []
    items = intake.take(batch)
    if ack_arrives:
        spool.acknowledge(RecordsAck("run", "boot", intake.next), now)
    return [msgspec.json.decode(data, type=Served).duration for _, _, data in items]


@given(st.lists(st.tuples(st.integers(0, 9), st.booleans(), st.booleans()), max_size=60))
def test_records_arrive_once_and_in_order_whatever_is_lost(rounds):
    spool, intake, got = Spool("run", "boot"), Intake(), []
    for turn, (count, *luck) in enumerate(rounds + 15 * [(0, True, True)]):
        for _ in range(count):
            spool.add(0.0, Served(spool.recorded))
        got += deliver(spool, intake, turn / 10, *luck)
    assert got == list(range(spool.recorded)) and intake.made == intake.taken
    assert spool.batch(99.0) is None


def test_a_full_spool_drops_the_oldest_and_the_loss_is_counted():
    spool, intake = Spool("run", "boot", capacity=10 * len(b'{"duration":100}')), Intake()
    for number in range(100, 200):
        spool.add(0.0, Served(number))
    assert deliver(spool, intake, 0.0) == list(range(190, 200))
    assert intake.made - intake.taken == 90


def test_a_backlog_that_nobody_acknowledges_is_not_poured_onto_the_network():
    spool = Spool("run", "boot")
    for number in range(50_000):
        spool.add(0.0, Served(number))
    assert sum(spool.batch(turn / 10) is not None for turn in range(100)) <= 10
