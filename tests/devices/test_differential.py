"""A car that turns on the spot, and its board."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.uart import Telemetry
from devices.uart.twist import Twist
from devices.virtual.boards import TwistTwin
from experiments.analysis.summary import summarize
from testbed.recording.record_kinds import DriveCommand, Estimate
from testbed.schema.inventory import Device
from tests.labs import Rig, fast_summary
from tests.plugin_labs import ANCHORS, TARGET, PluginLab

ROBOT = TARGET.replace("kmc", "twist") + ", kinematics: differential"
THERE_AND_BACK = "path: [[0, 0], [1, 0], [1, 0.05], [0.5, 0.05], [0.5, 1.5]]"
DEVICE = Device(role="vehicle", rigid_body=1, kinematics="differential")


def alone(folder, extra=""):
    return PluginLab(folder, target=ROBOT + extra, **dict.fromkeys(ANCHORS))


@pytest.mark.parametrize(("controller", "estimator"), [("pure_pursuit", "paper"), ("stanley", "robust")])
def test_it_pivots_where_no_steered_car_could_turn_and_is_estimated_throughout(
    tmp_path, controller, estimator
):
    lines = (
        THERE_AND_BACK,
        "duration: 12",
        "timeline: []",
        f"controller: {controller}",
        f"estimator: {estimator}",
    )
    run = alone(tmp_path).run(*lines)
    summary, commands = summarize(run), run.messages(DriveCommand)
    assert (summary["status"], summary["reason"]) == ("completed", None)
    assert any(not one.speed and abs(one.steering) == 1.5 for one in commands)
    assert max(abs(one.steering) for one in commands) <= 3
    assert math.dist(run.tracks["target"][-1, 1:3], (0.5, 1.5)) < 0.25
    assert summary["overall"]["rmse"]["heading"] < 0.08


def test_its_filter_follows_a_turn_by_the_commands_alone(tmp_path):
    blind = "timeline: [{at: 0.5, imu: {dropout: true}, position: {dropout: true}}]"
    run = alone(tmp_path).run(blind, "duration: 4", "noise: {heading_variance: 1e-4}")
    last = run.messages(Estimate)[-1]
    assert abs(np.ptp(run.tracks["target"][:, 3])) > 1.5
    assert last.state[2] == pytest.approx(run.truth("target", [last.time])[0, 2], abs=0.06)


@pytest.mark.parametrize(("gain", "cause"), [(-1, "motors are likely swapped"), (0, "likely off")])
def test_the_cross_check_knows_how_it_should_turn(tmp_path, gain, cause):
    rig = alone(tmp_path, f", virtual: {{car: {{steering_gain: {gain}}}}}").rig("duration: 5", "timeline: []")
    assert cause in rig.director.ended.reason


def test_one_that_spins_on_after_the_stop_raises_the_alarm(tmp_path):
    rig = Rig(alone(tmp_path).plan("duration: 1", "timeline: []")).run(0.98)
    board = rig.car().board
    board.receive, board.speed_command, board.steering_command = lambda data: b"", 0.0, 1.5
    notices = [one for _, _, one in rig.run().records if getattr(one, "kind", "") == "alarm"]
    assert any("still moving after the stop" in one.text for one in notices)


def test_a_steered_car_under_the_unicycle_model_is_told_its_turn_rate(tmp_path):
    lab = PluginLab(tmp_path, **dict.fromkeys(ANCHORS))
    bicycle, unicycle = (lab.rig(f"model: {name}").of(Estimate) for name in ("bicycle", "unicycle"))
    assert unicycle == bicycle


def test_a_simulated_unicycle_keeps_to_its_path_and_its_bound(tmp_path):
    summary = fast_summary(tmp_path, "paper_simulation", "model=unicycle", "duration=8")
    assert summary["status"] == "completed" and summary["overall"]["within_certified"]["all"] >= 0.95


@given(st.binary(max_size=200), st.integers(0, 30))
def test_the_twist_codec_survives_any_bytes_cut_anywhere(noise, cut):
    codec, data = Twist(DEVICE), noise + b"\nS nan 7\nS 1\nS -0.25 7.4\r\n"
    replies = codec.decode(data[:cut]) + codec.decode(data[cut:])
    assert replies[-1] == Telemetry(-0.25, 7.4) and all(math.isfinite(sum(reply)) for reply in replies)


@pytest.mark.parametrize("cut", range(1, 17))
def test_a_twist_board_stops_whatever_was_left_half_written(cut):
    codec, twin = Twist(DEVICE), TwistTwin(DEVICE)
    twin.receive(codec.drive(0.5, -1.25))
    assert (twin.speed_command, twin.steering_command) == (0.5, -1.25)
    twin.receive(codec.drive(0.75, 2.0)[:cut] + codec.stop())
    assert (twin.speed_command, twin.steering_command) == (0, 0)
