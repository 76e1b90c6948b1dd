"""`degrade_gps` in lockstep, against the figures that the project promises."""

import json
import math

import numpy as np
import pytest
from msgspec.structs import replace

from devices.readings import Scene
from experiments.analysis.steps import steps_of
from experiments.analysis.summary import summarize
from experiments.storage.recorded_run import Run
from smc.messages import EndService, MessageA, MessageB, MessageC
from testbed.bus.messages import Fix, Truth
from testbed.geometry import Pose
from testbed.recording.record_kinds import Applied, DriveCommand, Estimate
from tests.labs import Rig, assert_main_job, plan_of, shared_run, shared_summary
from tests.support import command


@pytest.fixture(scope="module")
def run():
    return shared_run("degrade_gps")


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
@pytest.mark.parametrize("real_lane", [False, True])
def test_the_service_meets_its_figures(request, seed, real_lane):
    lane = [f"path={request.getfixturevalue('data')}/paths/roundabout_lane_two.json"] if real_lane else []
    assert_main_job(shared_summary("degrade_gps", f"seed={seed}", *lane))


def test_level_3_costs_more_than_level_1_and_is_more_accurate():
    low, high = (shared_summary("degrade_gps", f"level={n}")["service"] for n in (1, 3))
    assert high["cost_per_step"] > 1.3 * low["cost_per_step"]
    assert high["rmse"]["position"] < 0.95 * low["rmse"]["position"]


def test_the_cameras_hand_the_target_over(run):
    steps = steps_of(run)
    bought = [sensor for estimate in steps[steps.in_service].records for sensor in estimate.payments]
    assert all(bought.count(sensor) >= 20 for sensor in ("rsu1", "vehicle1", "vehicle2"))
    for camera in ("rsu1", "vehicle1", "vehicle2"):
        assert any(camera not in estimate.offered for estimate in steps[steps.in_service].records)


def test_the_phases_are_the_papers(run):
    healthy, degraded, assisted = summarize(run)["phases"]
    assert [phase["name"] for phase in (healthy, degraded, assisted)] == ["healthy", "degraded", "assisted"]
    assert healthy["rmse"]["position"] < 0.02
    assert degraded["rmse"] == degraded["onboard_rmse"]
    assert degraded["certified_median"]["x"] == pytest.approx(0.259, abs=0.002)
    assert healthy["cost_per_step"] == degraded["cost_per_step"] == 0
    fixes = [fix for fix in run.messages(Fix) if fix.captured > run.start + degraded["start"]]
    error = (
        np.array([(fix.x, fix.y) for fix in fixes]) - run.truth("target", [f.captured for f in fixes])[:, :2]
    )
    assert np.nanstd(error) == pytest.approx(0.11, rel=0.05)


def test_the_target_keeps_to_its_lane_and_speed(run):
    truth = steps_of(run).truth[40:]
    assert np.abs(np.hypot(truth[:, 0] - 1.667, truth[:, 1]) - 1.025).max() < 0.12
    assert truth[:, 3].mean() == pytest.approx(0.5, abs=0.02)


def test_the_session_is_recorded_from_its_first_request_to_its_end(run):
    served = summarize(run)["service"]["steps"]
    assert len(run.of(MessageA)) == len(run.of(MessageB)) == served > 300
    assert len(run.of(EndService)) == 1
    assert {agent for agent, _, _ in run.of(MessageC)} == {"center", "rsu1", "vehicle1", "vehicle2"}
    assert [time - run.start for _, time, _ in run.of(Applied)] == pytest.approx([6, 14, 29.9])
    delays = [time - offer.captured for _, time, offer in run.of(MessageC, "rsu1")]
    assert delays == pytest.approx([0.07] * len(delays), abs=1e-4)


def test_a_seed_gives_the_same_numbers_in_another_process(run, tmp_path):
    done = command("experiments.run", "degrade_gps", "--fast", "--out", "again", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "packaged virtual lab" in done.stderr
    assert "assisted" in done.stdout and "report.html" in done.stdout
    assert Run(tmp_path / "again").records[1:] == run.records[1:]
    assert json.loads((tmp_path / "again/summary.json").read_text())["service"] == summarize(run)["service"]
    assert json.loads((tmp_path / "again/manifest.json").read_text())["seed"] == 0
    other = shared_run("degrade_gps", "seed=1", "duration=1")
    assert other.messages(Estimate)[0].state != run.messages(Estimate)[0].state


def test_clean_ground_truth_never_reaches_the_target():
    rig, heard = Rig(plan_of("degrade_gps", "duration=16")), []
    rig.lose = lambda sender, name, message: heard.append(message) if name == "target" else False
    rig.run()
    assert {Fix, MessageB} <= set(map(type, heard))
    assert not {Truth, Scene} & set(map(type, heard))
    clean = {truth.captured: truth.cars["target"] for truth in rig.of(Truth)}
    for fix in (message for message in heard if isinstance(message, Fix)):
        pose = clean[fix.captured]
        assert math.dist((fix.x, fix.y), pose.position[:2]) > 1e-5 and fix.heading != pose.yaw


def test_a_vehicle_that_is_a_target_does_not_estimate_or_steer_by_its_true_pose():
    """Its camera needs that pose. Falsify it, and all that the car believes and does must stay the same."""

    class Falsified(Rig):
        def deliver(self, sender, name, message):
            if name == "vehicle1" and isinstance(message, Truth):
                message = replace(message, cars=dict.fromkeys(message.cars, Pose.planar(4, 2, 1)))
            super().deliver(sender, name, message)

    plan = plan_of("two_targets", "duration=3", "timeline=[{at: 1, position: {noise: 0.11}}]")
    honest, falsified = Rig(plan).run(), Falsified(plan).run()
    assert len(honest.of(Estimate, "vehicle1")) == 60
    for kind in (Estimate, DriveCommand):
        assert falsified.of(kind, "vehicle1") == honest.of(kind, "vehicle1")
