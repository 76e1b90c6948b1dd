import json

import numpy as np
import pytest

from experiments.analysis.steps import steps_of
from experiments.analysis.summary import summarize
from experiments.planning.own_lab import lab_for
from experiments.planning.scenario import read_scenario
from experiments.replay.changes import read_changes
from experiments.replay.host import record_replay
from experiments.storage.recorded_run import Run
from testbed.lab.opening import TEMPLATE
from testbed.recording.record_kinds import Applied, Estimate, Fired
from tests.labs import shared_run
from tests.support import command


def assert_on_demand(run):
    steps = steps_of(run)
    assert run.ended.status == "completed" and not summarize(run)["notices"]
    assert (np.abs(steps.error) <= run.plan.box(run.plan.level)).all(axis=1).mean() >= 0.95
    assert 0.2 < steps.in_service.mean() < 0.6
    assert steps.in_service[steps.phase == "open road"].mean() < 0.05


def assert_replays(run, out):
    again = Run(record_replay(run, read_changes(run.manifest), out))
    assert again.messages(Fired) == run.messages(Fired)
    for old, new in zip(run.messages(Estimate), again.messages(Estimate), strict=True):
        assert new.state == pytest.approx(old.state, abs=1e-9) and new.payments == old.payments


@pytest.mark.slow
def test_the_tunnel_is_served_on_demand_and_replays(tmp_path):
    run = shared_run("tunnel_on_demand")
    assert_on_demand(run)
    assert_replays(run, tmp_path)
    steps = steps_of(run)
    alone = (np.abs(steps.onboard_error) <= run.plan.box(run.plan.level)).all(axis=1)
    assert alone.mean() < 0.95, "the level would hold with no service"


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["paper", "robust"])
@pytest.mark.parametrize("seed", range(1, 6))
def test_the_tunnel_under_other_seeds(estimator, seed):
    assert_on_demand(shared_run("tunnel_on_demand", f"estimator={estimator}", f"seed={seed}"))


@pytest.mark.realtime
def test_the_tunnel_in_real_time(tmp_path):
    done = command(
        "experiments.run", "tunnel_on_demand", "--set", "duration=12", "--out", "run", cwd=tmp_path
    )
    assert done.returncode == 0 and "phase tunnel" in done.stderr, done.stderr
    run = Run(tmp_path / "run")
    assert_on_demand(run)
    assert_replays(run, tmp_path / "again")
    fired = [event for event in run.events if event.changes()]
    assert len(fired) == 6 and {one.event for one in run.messages(Applied)} == set(fired)
    assert all(-0.03 < time - run.start - one.event.at < 0.3 for _, time, one in run.of(Applied))


@pytest.mark.slow
def test_eight_cars_cross_in_their_own_lab_beside_another_inventory(tmp_path):
    (tmp_path / "inventory.yaml").write_text((TEMPLATE / "inventory.yaml").read_text())
    done = command("experiments.run", "intersection", "--fast", "--out", "run", cwd=tmp_path)
    assert done.returncode == 0 and "runs in its own lab" in done.stderr, done.stderr
    run, summary = Run(tmp_path / "run"), json.loads((tmp_path / "run/summary.json").read_text())
    assert len(run.tracks) == 8 and len(summary["targets"]) == 4
    for track in run.tracks.values():
        assert track[0, 1:3].dot(track[-1, 1:3]) < -1, "it did not cross"
    for own in summary["targets"].values():
        assert own["service"]["within_requested"]["position"] >= 0.95


def test_which_lab_a_scenario_gets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped, usual = read_scenario("intersection"), TEMPLATE / "inventory.yaml"
    assert (len(lab_for(shipped).inventory.devices), lab_for(shipped).folder) == (12, tmp_path)
    assert lab_for(shipped, usual).file == usual
    (tmp_path / "inventory.yaml").write_text(usual.read_text())
    assert lab_for(shipped, backend="bench").file == tmp_path / "inventory.yaml"
    (tmp_path / "own").mkdir()
    (tmp_path / "own/lab.yaml").write_text(usual.read_text())
    (tmp_path / "own/drive.yaml").write_text("inventory: lab.yaml")
    assert lab_for(read_scenario("own/drive.yaml"), backend="bench").folder == tmp_path / "own"
