"""Files that a release read or wrote. They must go on opening: add new ones, and never edit these."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest
from mcap.reader import make_reader

from experiments.planning.scenario import read_scenario
from experiments.report import write_report
from experiments.storage.recorded_run import Run
from testbed.files import read_document
from testbed.lab.opening import open_lab
from testbed.recording.record_kinds import Manifest
from tests.labs import Rig, plan_of
from tests.support import command

HERE = Path(__file__).parent


def assert_holds(whole, part):
    """Every value of the stored file is still there; keys may have been added since."""
    if isinstance(part, dict):
        for key, value in part.items():
            assert_holds(whole[str(key)], value)
    elif isinstance(part, list):
        for now, then in zip(whole, part, strict=True):
            assert_holds(now, then)
    else:
        assert whole == (pytest.approx(part) if isinstance(part, float) else part)


def plain(value):
    return json.loads(msgspec.json.encode(value))


def test_inventory_1():
    file = HERE / "inventory_v1.yaml"
    assert_holds(plain(open_lab(file).inventory), read_document(file).data)


def test_scenario_1():
    file = HERE / "scenario_v1.yaml"
    assert_holds(plain(read_scenario(file).scenario), read_document(file).data)
    assert Rig(plan_of(file)).run().director.ended.status == "completed"


def test_run_1_opens_whole_and_gives_the_same_summary(tmp_path):
    stored = HERE / "run_v1"
    with (stored / "run.mcap").open("rb") as file:
        assert len(Run(stored).records) == make_reader(file).get_summary().statistics.message_count
    manifest = (stored / "manifest.json").read_bytes()
    assert_holds(plain(msgspec.json.decode(manifest, type=Manifest)), json.loads(manifest))
    summary = write_report(shutil.copytree(stored, tmp_path / "run"))
    assert_holds(plain(summary), json.loads((stored / "summary.json").read_text()))


def test_run_1_replays(tmp_path):
    done = command("experiments.replay", HERE / "run_v1", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "summary.json").read_text())["service"]["steps"] == 16
