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
from tests.support import assert_holds, command

HERE = Path(__file__).parent
SWEPT = {"paper": "001-seed0", "robust": "002-seed0"}  # the runs of sweep_v1


def plain(value):
    return json.loads(msgspec.json.encode(value))


def test_inventory_1():
    file = HERE / "inventory_v1.yaml"
    assert_holds(plain(open_lab(file).inventory), read_document(file).data)


def test_scenario_1():
    file = HERE / "scenario_v1.yaml"
    assert_holds(plain(read_scenario(file).scenario), read_document(file).data)
    assert Rig(plan_of(file)).run().director.ended.status == "completed"


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_opens_whole_and_gives_the_same_summary(tmp_path, version):
    stored = HERE / f"run_v{version}"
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


@pytest.mark.parametrize("estimator", ["paper", "robust"])
def test_a_run_of_sweep_1_is_reported_and_replayed(tmp_path, estimator):
    run = shutil.copytree(HERE / "sweep_v1/runs" / SWEPT[estimator], tmp_path / "run")
    stored = json.loads((run / "summary.json").read_text())
    assert_holds(plain(write_report(run)), stored)
    assert command("experiments.replay", run, "--out", tmp_path / "again").returncode == 0
    replayed = json.loads((tmp_path / "again/summary.json").read_text())
    if estimator == "paper":  # the paper's filter is fixed, and ours may be improved
        assert_holds(replayed["service"], stored["service"])
    assert replayed["service"]["steps"] == stored["service"]["steps"]


def test_runs_of_format_1_are_compared(tmp_path):
    runs = [shutil.copytree(run, tmp_path / run.name) for run in (HERE / "sweep_v1/runs").iterdir()]
    done = command(
        "experiments.report", shutil.copytree(HERE / "run_v1", tmp_path / "v1"), *runs, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "comparison/comparison.html").read_text()
    assert all(name in page for name in SWEPT.values())


def test_sweep_1_resumes_with_its_runs_kept(tmp_path):
    lab = shutil.copytree(HERE / "sweep_v1_lab", tmp_path / "lab")
    out = shutil.copytree(HERE / "sweep_v1", tmp_path / "sweep")
    again = ("short.yaml", "--vary", "estimator=paper,robust", "--out", out)
    done = command("experiments.sweep", *again, "--seeds", 2, cwd=lab)
    assert done.returncode == 0 and "4 runs of short" in done.stderr and "2 are done" in done.stderr, (
        done.stderr
    )
    for name in SWEPT.values():
        stored = HERE / "sweep_v1/runs" / name / "run.mcap"
        assert (out / "runs" / name / "run.mcap").read_bytes() == stored.read_bytes()
    assert len((out / "results.csv").read_text().splitlines()) == 5


def test_sweep_1_is_not_resumed_in_a_changed_lab(tmp_path):
    lab = shutil.copytree(HERE / "sweep_v1_lab", tmp_path / "lab")
    out = shutil.copytree(HERE / "sweep_v1", tmp_path / "sweep")
    (lab / "inventory.yaml").write_text(
        (lab / "inventory.yaml").read_text().replace("cost: 2.0", "cost: 3.0")
    )
    done = command(
        "experiments.sweep", "short.yaml", "--vary", "estimator=paper,robust", "--out", out, cwd=lab
    )
    assert done.returncode == 2 and "have changed since" in done.stderr


def test_logs_1(tmp_path):
    done = command("experiments.logs", HERE / "logs_v1/drive.yaml", "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["ledger"] == {"post": 10, "camera": 20}
    assert summary["service"]["rmse"]["position"] < 0.1
