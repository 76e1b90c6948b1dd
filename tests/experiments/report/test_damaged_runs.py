import json

import pytest
from mcap.reader import make_reader
from pytest import approx

from experiments.report import write_report
from experiments.storage.recorded_run import Run
from experiments.storage.run_folder import start_recording
from testbed.errors import InputError
from testbed.recording.record_kinds import Estimate, Started
from tests.experiments.report.made import START, Html, circling, plan, write

LONG = plan(duration=3.0)


@pytest.fixture
def folder(tmp_path):
    """A run with twelve steps, in a chunk for each half second."""
    return write(tmp_path / "run", circling(LONG), LONG)


def spoil(folder, *, holding):
    """Flip one bit in the first chunk that holds a message of this kind from this time of the run on."""
    file, (kind, time) = folder / "run.mcap", holding
    with file.open("rb") as stream:
        index = make_reader(stream).get_summary()
    channels = {number for number, channel in index.channels.items() if channel.topic.endswith(kind)}
    chunk = next(
        chunk
        for chunk in index.chunk_indexes
        if channels & chunk.message_index_offsets.keys() and chunk.message_end_time >= (START + time) * 1e9
    )
    data = bytearray(file.read_bytes())
    data[chunk.chunk_start_offset + chunk.chunk_length // 2] ^= 1
    file.write_bytes(data)


def test_the_intact_chunks_are_reported_and_the_damage_is_named(folder, capsys):
    spoil(folder, holding=("Estimate", 1.25))
    summary = write_report(folder)
    assert (summary["status"], summary["overall"]["steps"]) == ("completed", 11)
    assert summary["service"]["rmse"]["position"] == approx(0.05) and summary["damage"]["lost_records"] == 4
    said = capsys.readouterr().err
    assert "is damaged at byte" in said and "4 of its records are lost, from about 1.0 to 1.5 s" in said
    assert summary["warnings"][0] in Html(folder / "report.html").text


@pytest.mark.parametrize("harm", ["flip", "cut", "end"])
@pytest.mark.slow
def test_a_better_summary_is_kept_with_its_report(folder, capsys, harm):
    write_report(folder)
    kept = {name: (folder / name).read_bytes() for name in ("summary.json", "report.html")}
    if harm == "cut":
        data = (folder / "run.mcap").read_bytes()
        (folder / "run.mcap").write_bytes(data[: len(data) // 2])
    else:
        spoil(folder, holding=("Truth", 1.0) if harm == "flip" else ("Ended", 0))
    summary = write_report(folder)
    assert {name: (folder / name).read_bytes() for name in kept} == kept
    assert json.loads((folder / "recovered/summary.json").read_text()) == summary
    assert "is kept with its report" in capsys.readouterr().err
    assert harm != "end" or "damaged, and how the run ended" in summary["reason"]


@pytest.mark.slow
def test_a_damaged_run_s_own_summary_is_written_again_and_a_restored_one_s_replaces_it(folder):
    sound = (folder / "run.mcap").read_bytes()
    spoil(folder, holding=("Estimate", 1.25))
    assert write_report(folder) == write_report(folder)
    (folder / "run.mcap").write_bytes(sound)
    write_report(folder)
    assert json.loads((folder / "summary.json").read_text())["damage"] is None
    assert not (folder / "recovered").exists()


def test_a_lost_manifest_is_taken_from_beside_the_recording(folder):
    spoil(folder, holding=("Manifest", -START))
    assert Run(folder).plan == LONG
    (folder / "manifest.json").unlink()
    with pytest.raises(InputError, match="damaged where it holds its manifest"):
        Run(folder)


@pytest.mark.slow
def test_a_lost_start_is_worked_out_from_a_step(reported, tmp_path):
    sound = Run(reported[0])
    recorder = start_recording(tmp_path, sound.manifest)
    for agent, time, message in sound.records[1:]:
        recorder.add(agent, time, message)
        if isinstance(message, Estimate) and message.step == 10:
            recorder.flush()
    recorder.close()
    spoil(tmp_path, holding=("Started", -START))
    damaged = Run(tmp_path)
    assert not damaged.messages(Started) and damaged.start == approx(sound.start) and sound.start > 0
