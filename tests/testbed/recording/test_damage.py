import errno
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from testbed.errors import InputError, LabError
from testbed.recording.mcap_file import Recorder, read_recording
from testbed.recording.record_kinds import Served
from testbed.recording.salvage import Damage, readable


class Manifest(Served, frozen=True):
    """Stands in for the real one, by whose channel a file with a damaged header is known."""


ALL = list(range(60))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A file's path and bytes, and where each of its six chunks of ten numbered messages lies."""
    path = tmp_path_factory.mktemp("damage") / "run.mcap"
    recorder = Recorder(path, [Manifest, Served])
    recorder.add("runner", 0, Manifest(0))
    for number in ALL:
        recorder.add("center", number, Served(number))
        if number % 10 == 9:
            recorder.flush()
    recorder.close()
    with path.open("rb") as file:
        chunks = make_reader(file).get_summary().chunk_indexes
    spans = [(c.chunk_start_offset, c.chunk_start_offset + c.chunk_length) for c in chunks]
    return path.with_name("damaged.mcap"), path.read_bytes(), spans


def read(path, data):
    path.write_bytes(data)
    damage = Damage()
    return [message.duration for _, _, message in read_recording(path, [Served], damage)], damage


def flipped(data, at, bits=1):
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


def untouched(spans, start, end):
    return [n for n in ALL if spans[n // 10][1] <= start or end <= spans[n // 10][0]]


def test_a_sound_file_has_no_damage(written):
    assert read(*written[:2]) == (ALL, Damage())


def test_a_flip_in_any_byte_costs_at_most_its_chunk_and_never_in_silence(written):
    path, data, spans = written
    version = data.index(b"recording ") + 10  # its digit becomes 0, since a higher one is a newer file
    for at in [*range(100), *range(spans[1][0], spans[2][0]), *range(100, len(data), 23)]:
        got, damage = read(path, flipped(data, at, data[at] - ord("0") if at == version else 1 << at % 8))
        assert got in (ALL, untouched(spans, at, at + 1)), at
        assert damage.lost == (0 if got == ALL else 10 + (at < spans[0][1])), at
        assert got == ALL or damage.places == [max(start for start, _ in spans if start <= at)], at


@pytest.mark.parametrize("more", [1, 256, 512, 1024])
def test_a_chunk_whose_datas_length_has_grown_swallows_no_other(written, more):
    path, data, spans = written
    at = data.index(b"zstd", spans[1][0]) + 4
    length = int.from_bytes(data[at : at + 8], "little") + more
    got, damage = read(path, data[:at] + length.to_bytes(8, "little") + data[at + 8 :])
    assert (got, damage.lost, damage.places) == (ALL, 0, [spans[1][0]])


@settings(max_examples=150)
@given(st.data(), st.sampled_from(["zeros", "noise", "gone", "added", "again"]), st.booleans())
def test_whatever_happens_to_a_stretch_the_other_chunks_are_read(written, draw, kind, killed):
    path, data, spans = written
    data = data[: spans[-1][1]] if killed else data
    start = draw.draw(st.integers(spans[1][0], spans[-2][0]))
    end = min(start + draw.draw(st.integers(1, 900)), spans[-1][0])
    noise = draw.draw(st.randoms(use_true_random=True)).randbytes(end - start)
    middle = {"zeros": bytes(end - start), "noise": noise, "gone": b""}
    middle |= {"added": noise + data[start:end], "again": 2 * data[start:end]}
    got, damage = read(path, data[:start] + middle[kind] + data[end:])
    assert got == sorted(set(got)) and set(untouched(spans, start, end)) <= set(got) <= set(ALL)
    if not killed:
        assert damage.lost == 60 - len(got)
    elif got != ALL and kind != "gone":  # with no index, nothing shows a loss between two records
        assert damage.lost is None


def test_the_hole_is_placed_in_time(written):
    path, data, spans = written
    assert read(path, flipped(data, spans[2][1] - 9))[1] == Damage([spans[2][0]], [(19, 30)], 10)


def test_a_killed_writer_s_last_chunk_is_damaged_only_if_all_of_it_is_there(written):
    path, data, spans = written
    end = spans[3][1]
    assert read(path, data[: end - 1]) == (ALL[:30], Damage())
    got, damage = read(path, flipped(data[: end + 20], end - 9))
    assert got == ALL[:30] and damage.lost is None


def test_a_damaged_index_is_reported_and_loses_nothing(written):
    path, data, _ = written
    got, damage = read(path, flipped(data, data.rindex(b"/center/Served")))
    assert got == ALL and damage.places and damage.lost == 0


def test_a_caller_that_does_not_ask_about_damage_gets_an_error(written):
    path, data, spans = written
    path.write_bytes(flipped(data, spans[2][1] - 9))
    with pytest.raises(LabError, match="is damaged"):
        list(read_recording(path, [Served]))


def test_a_sector_that_the_disk_cannot_read_costs_only_itself():
    class Failing(io.BytesIO):
        def read(self, size):
            if self.tell() <= 5000 < self.tell() + size:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    assert readable(Failing(b"a" * 9000), 9000) == b"a" * 4096 + b"\xff" * 4096 + b"a" * 808


def rewritten(path, library, **options):
    with path.open("wb") as file:
        writer = Writer(file, **options)
        writer.start(library=library)
        channel = writer.register_channel("/center/Served", "json", 0)
        for number in ALL:
            writer.add_message(channel, number, b'{"duration":%d}' % number, number)
        writer.add_metadata("note", {"by": "hand"})
        writer.add_attachment(0, 0, "photo", "image/png", b"picture")
        writer.finish()
    return path.read_bytes()


@pytest.mark.parametrize(
    "options",
    [
        {"use_chunking": False},
        {"compression": CompressionType.NONE, "chunk_size": 300},
        {"compression": CompressionType.LZ4, "enable_crcs": False, "use_summary_offsets": False},
        {"use_statistics": False},
    ],
)
def test_a_recording_that_another_tool_rewrote_is_sound(written, options):
    assert read(written[0], rewritten(written[0], "smc-testbed recording 1", **options)) == (ALL, Damage())


def test_another_program_s_mcap_file_is_not_taken_for_a_damaged_one(written):
    with pytest.raises(InputError, match="not a recording"):
        read(written[0], rewritten(written[0], "rosbag2"))
