import json
import math
from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace

from devices.agents.assembly import assemble
from experiments.analysis.summary import summarize
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.replay.changes import read_changes
from experiments.replay.host import record_replay
from experiments.running.lockstep_host import Lockstep
from experiments.storage.recorded_run import Run
from experiments.storage.run_folder import KINDS, new_manifest, start_recording
from smc.messages import MessageA, MessageC
from testbed.bus.messages import Prepare, Truth
from testbed.bus.routes import CENTER, RUNNER
from testbed.errors import InputError
from testbed.lab.calibration_files import read_noise
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.recording.mcap_file import Recorder
from testbed.recording.record_kinds import Estimate, Joined, Notice, StepInput
from tests.experiments.small_lab import write_lab
from tests.support import ROOT, command

ROUGH = """timeline=[
  {at: 0, phase: helped, position: {noise: 0.11}, service: request},
  {at: 0.5, link: {loss: 0.2, delay: 0.005, jitter: 0.03}},
  {at: 1.2, device: target, link: {jitter: 0.12}},
  {at: 1.5, service: end},
  {at: 1.6, link: restore, service: {level: 1, ceiling: 3.6}},
  {at: 2.0, device: rsu1, price: 0.5}]"""
NOISE = ROOT / "tests" / "formats" / "noise_v1.yaml"


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    @cache
    def record(name, *settings, restart_at=None, abort_at=None):
        folder, source = tmp_path_factory.mktemp("run"), read_scenario(name, ["duration=1.5", *settings])
        plan = make_plan(open_lab(TEMPLATE / "inventory.yaml"), source)
        manifest = new_manifest(plan, backend="virtual", host="lockstep", inventory=None, scenario=None)
        recorder = start_recording(folder, manifest)
        host = Lockstep(plan, folder, recorder.add)
        while host.director.stage != "done":
            host.step()
            elapsed = host.now - (host.director.start or math.inf)
            if restart_at and elapsed >= restart_at:
                again = Prepare(plan.name, 0.0, plan, host.director.start)
                host.agents[CENTER], restart_at = assemble(CENTER, again, host.now, None, folder), None
            if abort_at and elapsed >= abort_at:
                host.act(RUNNER, host.director.abort(host.now, "enough", "interrupted"))
        recorder.close()
        return Run(folder)

    return record


def replay(run, folder, **changes):
    return Run(record_replay(run, read_changes(run.manifest, **changes), folder))


def assert_same_estimates(new, old):
    assert len(new) == len(old) > 0
    for field in ("state", "covariance", "certified", "onboard"):
        np.testing.assert_allclose(*([getattr(e, field) for e in es] for es in (new, old)), rtol=0, atol=1e-9)
    for field in ("step", "missed", "payments", "offered", "rejected", "verdict", "requested"):
        assert [getattr(e, field) for e in new] == [getattr(e, field) for e in old]


def without(run, folder, is_lost):
    folder.mkdir()
    recorder = Recorder(folder / "run.mcap", KINDS)
    for record in run.records:
        if not is_lost(record[0], record[1] - run.start, record[2]):
            recorder.add(*record)
    recorder.close()
    return Run(folder)


@pytest.mark.parametrize("estimator", ["paper", "robust"])
def test_unchanged_it_gives_the_recorded_estimates_over_bad_links(recorded, tmp_path, estimator):
    run = recorded(
        "two_targets", ROUGH, "duration=2.5", f"estimator={estimator}", "level=[0.03, 0.03, 0.3, 0.35]"
    )
    served = [a.step for a in run.messages(MessageA, CENTER) if a.vehicle == "target"]
    assert served != sorted(served), "some requests must overtake others"
    once = replay(run, tmp_path / "once")
    twice = replay(once, tmp_path / "twice")
    for name in ("target", "vehicle1"):
        old = run.messages(Estimate, name)
        assert sum(e.missed for e in old) > 3 and sum(bool(e.payments) for e in old) > 3
        assert_same_estimates(once.messages(Estimate, name), old)
        assert_same_estimates(twice.messages(Estimate, name), old)
    assert summarize(once)["phases"] == summarize(run)["phases"]


@pytest.mark.realtime
def test_unchanged_it_gives_a_real_time_runs_estimates(tmp_path):
    write_lab(tmp_path, events=["{at: 0.5, device: target, link: {loss: 0.15, jitter: 0.035}}"])
    made = command("experiments.run", "short.yaml", "--set", "duration=2", "--out", "real", cwd=tmp_path)
    assert made.returncode == 0, made.stderr
    run = Run(tmp_path / "real")
    old = run.messages(Estimate)
    assert any(e.missed for e in old) and any(e.payments for e in old)
    assert_same_estimates(replay(run, tmp_path / "again").messages(Estimate), old)


def test_a_restarted_center_forgets_alike(recorded, tmp_path):
    tight = "level=[0.01, 0.01, 0.3, 0.35]"
    run = recorded("degrade_gps", "timeline=[{at: 0, service: request}]", tight, restart_at=1.09)
    assert len(run.of(Joined, CENTER)) == 2
    old = run.messages(Estimate)
    assert_same_estimates(replay(run, tmp_path / "again").messages(Estimate), old)
    unaware = without(run, tmp_path / "unaware", lambda agent, time, message: isinstance(message, Joined))
    assert replay(unaware, tmp_path / "other").messages(Estimate) != old


def test_each_change_takes_effect_on_the_recorded_path(recorded, tmp_path):
    run = recorded("paper_simulation")
    before = summarize(run)
    everything = replay(run, tmp_path / "all", selector="all")
    assert summarize(everything)["service"]["cost_per_step"] == pytest.approx(28.74)
    assert everything.messages(Truth) == run.messages(Truth)

    strict = replay(run, tmp_path / "strict", level="3")
    assert {tuple(e.requested) for e in strict.messages(Estimate)} == {(0.15, 0.15, 0.10, 0.15)}
    assert summarize(strict)["service"]["cost_per_step"] > before["service"]["cost_per_step"]
    assert_same_estimates(replay(strict, tmp_path / "again").messages(Estimate), strict.messages(Estimate))

    cheap = replay(run, tmp_path / "cheap", prices=["rsu10=0.25"])
    assert before["ledger"]["rsu10"] == 0 < summarize(cheap)["ledger"]["rsu10"]
    assert {c.cost for c in cheap.messages(MessageC) if c.sensor == "rsu10"} == {0.25}
    assert cheap.plan.ideal_sensors["rsu10"].cost == 0.25


def test_another_estimator_and_back_is_the_recording_again(recorded, tmp_path):
    run = recorded("two_targets", ROUGH, "duration=2.5", "estimator=paper", "level=[0.03, 0.03, 0.3, 0.35]")
    robust = replay(run, tmp_path / "robust", estimator="robust", inventory=TEMPLATE / "inventory.yaml")
    assert summarize(robust)["service"]["rmse"]["position"] < summarize(run)["service"]["rmse"]["position"]
    assert [e.missed for e in robust.messages(Estimate)] == [e.missed for e in run.messages(Estimate)]
    back = replay(robust, tmp_path / "back", estimator="paper")
    assert_same_estimates(back.messages(Estimate), run.messages(Estimate))


def test_where_the_robust_figures_come_from(recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manifest, own = recorded("paper_simulation").manifest, read_noise(NOISE)
    assert read_changes(manifest, estimator="robust").figures == read_noise(TEMPLATE / "noise.yaml") != own
    assert read_changes(manifest, estimator="robust", noise=NOISE).figures == own
    fitted = replace(manifest, plan=replace(manifest.plan, estimator="robust", figures=own))
    assert read_changes(fitted).figures == own
    with pytest.raises(InputError, match=r"(?s)this lab's noise figures.*--noise"):
        read_changes(replace(manifest, backend="hardware"), estimator="robust")


def test_an_aborted_run_replays_as_far_as_it_went(recorded, tmp_path):
    run = recorded("paper_simulation", abort_at=0.7)
    again = replay(run, tmp_path / "again")
    assert again.ended == run.ended and again.ended.reason == "enough"
    assert_same_estimates(again.messages(Estimate), run.messages(Estimate))
    unstarted = replay(recorded("paper_simulation", abort_at=-0.3), tmp_path / "unstarted")
    assert summarize(unstarted)["service"]["steps"] == 0


@pytest.mark.parametrize("shorter", [CENTER, "target"])
def test_a_recording_that_is_cut_short_replays_while_it_is_whole(recorded, tmp_path, shorter):
    run = recorded("paper_simulation")
    cut = without(run, tmp_path / "cut", lambda agent, time, _: time > (0.52 if agent == shorter else 0.7))
    again = replay(cut, tmp_path / "again")
    assert again.ended.status == "aborted"
    assert_same_estimates(again.messages(Estimate), run.messages(Estimate)[:11])


def test_records_lost_on_the_way_are_pointed_out(recorded, tmp_path):
    def is_lost(agent, time, message):
        return (agent == CENTER and 0.52 < time < 0.62) or (
            isinstance(message, StepInput) and message.step == 20
        )

    again = replay(without(recorded("paper_simulation"), tmp_path / "holed", is_lost), tmp_path / "again")
    assert [len(again.messages(Estimate)), sum(e.missed for e in again.messages(Estimate))] == [20, 2]
    first, second = (notice.text for notice in again.messages(Notice))
    assert "2 of target's steps were lost" in first and "last 10 steps" in second


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"selector": "best"}, "unknown selector"),
        ({"estimator": "ukf"}, "choose from paper, robust"),
        ({"level": "7"}, "this run's levels, 1, 2, 3"),
        ({"level": "[1, 2]"}, "four bounds"),
        ({"level": "[1, 1, 1, -1]"}, "four bounds above 0"),
        ({"prices": ["rsu99=1"]}, "one of rsu1, "),
        ({"prices": ["rsu1"]}, "NAME=COST"),
        ({"prices": ["rsu1=-1"]}, "0 or more"),
        ({"prices": ["rsu1=nan"]}, "0 or more"),
        ({"noise": NOISE}, "--estimator robust"),
    ],
)
def test_bad_changes_are_refused(recorded, changes, words):
    with pytest.raises(InputError, match=words):
        read_changes(recorded("paper_simulation").manifest, **changes)


def test_the_command_writes_an_ordinary_run(recorded, tmp_path):
    source = recorded("paper_simulation").folder
    done = command("experiments.replay", source, "--selector", "all", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["host"], manifest["source"]) == ("replay", str(source))
    assert json.loads((tmp_path / "summary.json").read_text())["selector"] == "all"
    assert "path is the recorded one" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="never overwritten"):
        replay(Run(source), source)
