"""Scenario files, their events, and the shipped simulations."""

import json
import re

import numpy as np
import pytest

from experiments.analysis.steps import steps_of
from experiments.analysis.summary import summarize
from experiments.planning.scenario import shipped_scenarios
from smc.messages import MessageB, MessageC
from testbed.errors import InputError
from testbed.recording.record_kinds import DriveCommand, Estimate, Notice, StepInput
from tests.labs import (
    Rig,
    lone_car,
    plan_of,
    replace_inventory,
    shared_run,
    shared_summary,
    shipped_lab,
)
from tests.support import command

DEGRADED = "{at: 0, position: {noise: 0.11}}"


def short(*events, duration=4):
    return Rig(plan_of("degrade_gps", f"duration={duration}", f"timeline=[{', '.join(events)}]")).run()


@pytest.mark.parametrize("estimator", ["paper", "robust"])
@pytest.mark.parametrize(
    "name",
    [
        "degrade_gps",
        "two_targets",
        "paper_simulation",
        pytest.param("calibration_drive", marks=pytest.mark.long),
    ],
)
@pytest.mark.slow
def test_shipped_scenarios_complete_with_the_guards_on(name, estimator):
    """The scenarios for the robust estimator are run, under both, in scenarios/test_robust.py."""
    summary = shared_summary(name, f"estimator={estimator}")
    assert summary["status"] == "completed" and not summary["notices"]


def test_paper_simulation_certified_meets_the_level_for_no_more_than_paper_pays():
    paper, certified = (
        shared_summary("paper_simulation", f"selector={name}") for name in ("paper", "certified")
    )
    assert certified["service"]["steps"] == 390 and certified["timing"] is None
    assert certified["service"]["level_met"] >= 0.99 > paper["service"]["level_met"]
    assert certified["service"]["cost_per_step"] <= paper["service"]["cost_per_step"]


@pytest.mark.long
def test_paper_simulation_coverage_over_20_seeds():
    blocks = [shared_summary("paper_simulation", f"seed={n}")["service"] for n in range(20)]
    assert np.mean([block["within_certified"]["all"] for block in blocks]) >= 0.95
    assert np.mean([block["nees"] for block in blocks]) == pytest.approx(4, abs=0.3)


def test_two_targets_share_the_cameras_and_the_ledger_adds_up():
    summary = shared_summary("two_targets")
    for blocks in summary["targets"].values():
        assert blocks["service"]["rmse"]["position"] < 0.8 * blocks["service"]["onboard_rmse"]["position"]
    assert min(summary["charged"].values()) > 0
    assert sum(summary["ledger"].values()) == pytest.approx(sum(summary["charged"].values()))


def test_a_session_changes_level_takes_a_box_and_a_ceiling_and_ends():
    rig = short(
        DEGRADED,
        "{at: 1, service: {level: 1}}",
        "{at: 2, service: {level: [0.2, 0.15, 1, 1]}}",
        "{at: 3, service: {level: 3, ceiling: 1.6}}",
        "{at: 4, service: end}",
        duration=5,
    )
    steps = rig.of(Estimate)
    assert [steps[n].requested and steps[n].requested[1] for n in (19, 20, 40, 79, 80)] == [
        None,
        0.18,
        0.15,
        0.1,
        None,
    ]
    capped = [b for b in rig.of(MessageB) if b.step >= 60]
    assert all(b.capped and b.cost <= 1.6 for b in capped) and any(b.cost for b in capped)


def test_the_smcs_ledger_is_what_the_vehicle_used_even_when_answers_are_lost():
    rig = short(DEGRADED, "{at: 0, service: request, link: {loss: 0.3, delay: 0.005, jitter: 0.035}}")
    steps, (center,) = rig.of(Estimate), rig.agents["center"]._parts
    assert 0.3 < np.mean([step.missed for step in steps]) < 0.95
    assert len(rig.of(MessageB)) > sum(not step.missed for step in steps)
    assert center.service.charged["target"] == pytest.approx(sum(sum(s.payments.values()) for s in steps))
    assert not center.service.sessions and not rig.of(Notice)


def test_a_target_never_waits_for_message_b():
    """With every answer late, it drives exactly as it does with no service at all."""
    alone, late = short(DEGRADED), short(DEGRADED, "{at: 0, service: request, link: {delay: 0.03}}")
    assert all(step.missed and step.state == step.onboard for step in late.of(Estimate))
    assert late.of(DriveCommand, "target") == alone.of(DriveCommand, "target")


def test_an_outage_touches_only_messages_a_b_and_c():
    rig = short(
        DEGRADED, "{at: 0, service: request}", "{at: 1, link: {outage: true}}", "{at: 3, link: restore}"
    )
    assert rig.director.ended.status == "completed"
    assert [step.step for step in rig.of(Estimate) if step.missed] == list(range(20, 60))


def test_a_price_change_moves_the_custom():
    def sellers(*events):
        rig = short(DEGRADED, "{at: 0, service: {level: 1}}", *events)
        return [sensor for step in rig.of(Estimate) for sensor in step.payments]

    assert sellers("{at: 0, device: rsu1, price: 0.1}").count("rsu1") > 20 + sellers().count("rsu1")


@pytest.mark.parametrize(
    ("sensor", "field", "sigma"),
    [("position", "position", 0.01), ("imu", "heading", 0.14), ("encoder", "speed", 0.1)],
)
def test_onboard_faults(sensor, field, sigma):
    bias, drift = ("[0.1, 0]", "[0.05, 0]") if sensor == "position" else ("0.5", "0.25")
    faults = [
        f"{{bias: {bias}}}",
        f"{{drift: {drift}}}",
        "{freeze: true}",
        "{dropout: true}",
        "{noise: 0.5}",
        "restore",
    ]
    events = ", ".join(f"{{at: {2 * n}, {sensor}: {fault}}}" for n, fault in enumerate(faults))
    run = shared_run("degrade_gps", "speed=0", "duration=12", f"timeline=[{events}]")
    readings = [getattr(inputs, field) for inputs in run.messages(StepInput)]
    truth = steps_of(run).truth[0, {"position": 0, "imu": 2, "encoder": 3}[sensor]]
    biased, drifting, frozen, absent, noisy, restored = (readings[40 * n + 1 : 40 * n + 40] for n in range(6))

    def errors(some):
        return (np.array([reading.value[0] for reading in some]) - truth + np.pi) % (2 * np.pi) - np.pi

    size = 0.1 if sensor == "position" else 0.5
    assert errors(biased).mean() == pytest.approx(size, abs=sigma / 1.5)
    assert errors(drifting[-10:]).mean() == pytest.approx(0.9 * size, abs=sigma)
    assert len(set(errors(frozen))) == 1 and set(absent) == {None}
    assert errors(noisy).std() > 0.35 and noisy[0].variance == 0.25
    assert errors(restored).std() == pytest.approx(sigma, rel=0.35)


def test_camera_faults():
    faults = ["{bias: [0.3, 0]}", "{delay: 0.1}", "{blind: true}", "restore"]
    events = ", ".join(f"{{at: {n}, device: rsu1, camera: {fault}}}" for n, fault in enumerate(faults))
    run = shared_run("degrade_gps", "speed=0", "duration=4", f"timeline=[{events}]")
    x = steps_of(run).truth[0, 0]
    offers = np.array(
        [(t - run.start, t - c.captured, c.measurement.y[0] - x) for _, t, c in run.of(MessageC, "rsu1")]
    )
    biased, late, blind, restored = (
        offers[(offers[:, 0] > n + 0.1) & (offers[:, 0] < n + 1)] for n in range(4)
    )
    assert biased.mean(0)[1:] == pytest.approx((0.07, 0.3), abs=0.03)
    assert late.mean(0)[1:] == pytest.approx((0.17, 0), abs=0.03)
    assert len(blind) == 0 and restored.mean(0)[1:] == pytest.approx((0.07, 0), abs=0.03)
    assert summarize(run)["status"] == "completed"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sped=1", "speed"),
        ("speed=3", "above target's `max_speed`"),
        ("level=7", "there is no level 7"),
        ("level=[1, 2]", "four bounds"),
        ("selector=best", "certified"),
        ("estimator=kalman", "robust"),
        ("timeline=[{at: 1}]", "does nothing"),
        ("timeline=[{at: 1, device: rsu1, service: request}]", "`service` applies to target"),
        ("timeline=[{at: 1, speed: 9}]", "max_speed"),
        ("cars.vehicle2.speed=1", "no such car with a `drive`"),
        ("path={shape: circle, radius: 3}", "leaves the arena"),
        ("path={shape: circle, radius: 0.15}", "tighter than the car can steer"),
        ("path=missing.csv", "missing.csv"),
        ("speed", "KEY=VALUE"),
        ("path=", "give a value after the `=`"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(setting, message):
    with pytest.raises(InputError, match=re.escape(message)):
        plan_of("degrade_gps", setting)


def test_a_simulation_is_refused_on_real_hosts():
    with pytest.raises(InputError, match="cannot run on bench"):
        plan_of("paper_simulation", lab=replace_inventory(shipped_lab(), backend="bench"))


def test_hardware_never_borrows_the_virtual_labs_noise_figures():
    with pytest.raises(InputError, match=r"calibration\.noise"):
        plan_of("degrade_gps", "estimator=robust", lab=replace_inventory(shipped_lab(), backend="hardware"))


def test_a_lab_whose_vehicle_cannot_drive_still_runs_the_shipped_scenario(capsys):
    assert list(plan_of("degrade_gps", lab=shipped_lab(vehicle1={"drive": None})).cars) == ["target"]
    assert "vehicle1 has no `drive` in this lab, so it stands still" in capsys.readouterr().err


def test_a_lab_with_no_such_vehicle_is_told_that_and_not_of_a_drive(capsys):
    assert list(plan_of("degrade_gps", lab=lone_car()).cars) == ["target"]
    assert "this lab has no vehicle1, so degrade_gps runs without that car" in capsys.readouterr().err


def test_a_path_is_relative_to_its_scenario_unless_typed_on_the_command_line(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/mine.yaml").write_text("path: lane.csv\n")
    (tmp_path / "lab/lane.csv").write_text("x,y\n0,2\n1,2\n")
    (tmp_path / "lane.csv").write_text("x,y\n0,2\n1,2\n3,2\n")
    for flags, expected in (((), (2, 1)), (("--set", "path=lane.csv"), (3, 3))):
        done = command("experiments.run", "lab/mine.yaml", "--check", *flags, cwd=tmp_path)
        assert json.loads(done.stdout)["path"] == {
            "points": expected[0],
            "length": expected[1],
            "closed": False,
        }
    assert not (tmp_path / "runs").exists()


def test_the_command_line_lists_refuses_and_never_overwrites(tmp_path):
    listed = command("experiments.run", "--list", cwd=tmp_path).stdout.splitlines()
    assert [line.split()[0] for line in listed] == list(shipped_scenarios())
    (tmp_path / "run.mcap").write_text("precious")
    for arguments, message in (
        (["degrade_gsp"], "Did you mean degrade_gps?"),
        (["degrade_gps", "--fast", "--out", "."], "never overwritten"),
    ):
        done = command("experiments.run", *arguments, cwd=tmp_path)
        assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert (tmp_path / "run.mcap").read_text() == "precious"


def test_settling_for_the_whole_run_is_warned_of(capsys):
    plan_of("degrade_gps", "settle=30")
    assert "no figures" in capsys.readouterr().err
