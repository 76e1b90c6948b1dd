import json
import math
import subprocess
import sys
from dataclasses import replace as changed

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from experiments.analysis.camera_errors import bump, offers_of
from experiments.analysis.incidents import Span, faults
from experiments.analysis.summary import KINDS, summarize
from experiments.storage.recorded_run import Run
from testbed.recording.record_kinds import Ended, Lost, Notice, Served
from testbed.schema.events import CameraFault, Event, LinkFault, PositionFault
from tests.experiments.report.made import BOX, START, estimate, offer, plan, truth, virtual_run, write
from tests.support import ROOT

STILL = [truth(time) for time in (0, 0.25, 0.5, 0.75)]


@pytest.fixture
def summary(tmp_path):
    def made(records, the_plan=None, **origin):
        return summarize(Run(write(tmp_path, records, the_plan or plan(), **origin), KINDS))

    return made


def test_a_block_matches_figures_worked_out_by_hand(summary):
    bought = {"requested": BOX, "offered": ["a", "b"]}
    figures = summary(
        [
            *STILL,
            estimate(0, (9, 9, 0, 0)),
            estimate(0.25, (0.1, 0, 0, 0), certified=[0.05] * 4, payments={"a": 2, "b": 1}, **bought),
            estimate(0.5, (0, -0.3, 0, 0), certified=[0.4] * 4, payments={"a": 3}, **bought),
            estimate(0.75, (0.1, 0.1, 0, 0.3), requested=BOX, missed=True),
        ]
    )
    service = figures["service"]
    assert (service["steps"], figures["observed"]["steps"], figures["overall"]["steps"]) == (3, 2, 4)
    squares = {"x": 0.02, "y": 0.1, "heading": 0, "speed": 0.09, "position": 0.12}
    assert service["rmse"] == approx({key: math.sqrt(total / 3) for key, total in squares.items()})
    assert service["onboard_rmse"]["position"] == approx(0.5)
    keys = ("x", "y", "heading", "speed", "position", "all")
    assert [3 * service["within_requested"][key] for key in keys] == approx([3, 2, 3, 2, 2, 1])
    assert [3 * service["within_certified"][key] for key in keys] == approx([2, 3, 3, 2, 2, 1])
    assert service["certified_median"]["x"] == 0.2
    assert service["level_met"] == approx(2 / 3)
    assert service["cost_per_step"] == 2
    assert service["nees"] == approx((1 + 9 + 11) / 3)
    assert service["deadline_misses"] == 1
    assert (figures["ledger"], figures["charged"]) == ({"a": 5, "b": 1}, {"car": 6})


def test_truth_is_interpolated_but_never_across_a_tracking_gap(summary):
    frames = [truth(-0.02, x=0), truth(0.06, x=0.4), truth(0.1), truth(0.4), truth(0.5, x=1)]
    block = summary(
        [*frames, estimate(0, (0.1, 0, 0, 0)), estimate(0.25, (5, 5, 0, 0)), estimate(0.5, (1, 0, 0, 0))]
    )["overall"]
    assert (block["steps"], block["steps_without_truth"]) == (3, 1)
    assert block["rmse"]["position"] == approx(0, abs=1e-9)
    assert block["within_certified"]["all"] == 1


@pytest.mark.parametrize(("dt", "x"), [(0.05, math.nan), (0.25, 0.4)])
def test_frames_a_step_apart_are_no_gap(tmp_path, dt, x):
    run = Run(write(tmp_path, [truth(0), truth(0.25, x=1)], plan(dt=dt)))
    assert run.truth("car", [START + 0.1])[0, 0] == approx(x, nan_ok=True)


def test_headings_wrap_in_the_error_and_between_frames(summary):
    frames = [
        truth(-0.01, heading=math.pi - 0.01),
        truth(0.01, heading=-math.pi + 0.01),
        truth(0.25, heading=3.1),
    ]
    steps = [estimate(0, (0, 0, math.pi + 0.1, 0)), estimate(0.25, (0, 0, 3.2 - math.tau, 0))]
    assert summary([*frames, *steps])["overall"]["rmse"]["heading"] == approx(0.1)


def test_speed_comes_from_the_poses_with_its_sign(tmp_path):
    frames = [truth(time, x=-2 * time, speed=None) for time in np.arange(0, 1, 0.01).tolist()]
    assert Run(write(tmp_path, frames, plan())).truth("car", [START + 0.5])[0] == approx([-1, 0, 0, -2])


def test_figures_over_no_steps_are_null(summary):
    figures = summary([], ended=Ended("aborted", "rsu1 never answered"), started=False)
    json.dumps(figures, allow_nan=False)
    assert (figures["status"], figures["elapsed"], figures["timing"]) == ("aborted", 0, None)
    for block in (figures["service"], figures["observed"], *figures["phases"]):
        assert (block["steps"], block["level_met"], block["cost_per_step"]) == (0, None, None)
        for key in ("rmse", "onboard_rmse", "within_requested", "within_certified", "certified_median"):
            assert set(block[key].values()) == {None}


def test_phases_split_by_time_even_with_one_name_and_settling_is_left_out(summary):
    events = [Event(at=0.5, phase="lap"), Event(at=0.75, phase="lap")]
    steps = [estimate(time, (time, 0, 0, 0)) for time in (0, 0.25, 0.5, 0.75)]
    phases = summary([*STILL, *steps], plan(events=events, settle=0.25))["phases"]
    got = [(phase["name"], phase["steps"], phase["rmse"]["x"]) for phase in phases]
    assert got == [("run", 1, 0.25), ("lap", 1, 0.5), ("lap", 1, 0.75)]


def test_targets_are_pooled_and_each_is_judged_by_its_own_truth(summary):
    records = [truth(0), truth(0, x=5, car="other"), estimate(0, (0.3, 0, 0, 0), requested=BOX)]
    figures = summary([*records, estimate(0, (5.4, 0, 0, 0), "other", requested=BOX)], plan(["car", "other"]))
    assert figures["targets"]["other"]["service"]["rmse"]["x"] == approx(0.4)
    assert figures["service"]["rmse"]["x"] == approx(math.sqrt(0.125))


def test_a_real_time_run_is_timed(summary):
    steps = [estimate(0, requested=BOX, round_trip=0.001), estimate(0.25, requested=BOX, round_trip=0.003)]
    records = [*steps, estimate(0.5, requested=BOX, missed=True), ("center", 0, Served(0.0005))]
    assert summary(records, host="real time")["timing"] == {
        "round_trip_ms": approx({"p50": 2, "p99": 2.98, "max": 3}),
        "selection_ms": approx({"p50": 0.5, "p99": 0.5, "max": 0.5}),
        "deadline_misses": 1,
    }


def test_a_camera_s_figures_count_each_offer_once(summary):
    offers = [offer(0.25, "a", 0.3, 0.0), offer(0.5, "a", 0.1, 0.4, latency=0.09)]
    as_sent = [("a", time - 0.01, message) for _, time, message in offers]
    steps = [estimate(time) for time in (0, 0.25, 0.5, 0.75)]
    camera = summary([*STILL, *as_sent, *offers, *steps])["cameras"]["a"]
    assert (camera["offers"], camera["availability"], camera["bumped"]) == (2, 0.5, False)
    assert camera["bias"] == approx({"x": 0.2, "y": 0.2})
    assert (camera["rmse"], camera["declared_rmse"]) == approx((math.sqrt(0.13), 0.2))
    assert camera["latency_ms"]["p50"] == approx(80)


def test_gaps_close_when_the_agent_is_back_and_lost_records_are_a_warning(summary):
    events = [(0.1, "lost", "a"), (0.3, "back", "a"), (0.6, "lost", "b")]
    records = [("runner", time, Notice(kind, agent, "")) for time, kind, agent in events]
    figures = summary([*records, ("runner", 1, Lost("b", 4)), ("runner", 1, Lost("b", 3))])
    assert [tuple(gap.values()) for gap in figures["gaps"]] == [("a", 0.1, 0.3), ("b", 0.6, 1.0)]
    assert figures["lost_records"] == {"b": 7}
    assert "7 of b's records" in figures["warnings"][0]


def test_a_fault_lasts_until_the_next_change_to_the_same_part(tmp_path):
    events = [
        Event(at=0.1, device="car", position=PositionFault(noise=0.1), link=LinkFault(outage=True)),
        Event(at=0.4, device="car", position="restore"),
        Event(at=0.5, device="a", link="restore"),
    ]
    assert set(faults(Run(write(tmp_path, [], plan(events=events))))) == {
        Span("car", "position", 0.1, 0.4, "noise 0.1"),
        Span("car", "link", 0.1, 1.0, "outage"),
    }


def test_every_key_of_the_first_format_is_still_written(summary):
    def keys(value, above=()):
        inside = (
            value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        )
        return {above}.union(*(keys(item, (*above, key)) for key, item in inside))

    kept = json.loads((ROOT / "tests/formats/summary_v1.json").read_text())
    step = estimate(0, requested=BOX, offered=["a"], payments={"a": 1}, round_trip=0.001)
    figures = summary([truth(0), offer(0, "a", 0, 0), step], host="real time")
    assert figures["format"] == kept["format"]
    assert keys(kept) <= keys(figures)


def test_summarizing_does_not_load_matplotlib():
    script = (
        "import sys, experiments.analysis.summary, experiments.report.escape\n"
        "sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def bumped(the_plan, name):
    device = the_plan.devices[name]
    pose = device.camera.pose or device.camera.mount
    x, y, z = pose.position
    moved = replace(pose, position=(x + 0.03, y + 0.04, z), yaw=pose.yaw + math.radians(3))
    virtual = replace(device.virtual, camera=replace(device.virtual.camera, true_pose=moved))
    return replace(the_plan, devices=the_plan.devices | {name: replace(device, virtual=virtual)})


def test_5_cm_and_3_degrees_is_a_bump_on_a_pole_and_on_a_moving_car(tmp_path):
    folder = virtual_run(tmp_path, change=lambda before: bumped(bumped(before, "rsu1"), "vehicle1"))
    figures = summarize(Run(folder, KINDS))
    assert [name for name, camera in figures["cameras"].items() if camera["bumped"]] == ["rsu1", "vehicle1"]
    assert [warning.split("'")[0] for warning in figures["warnings"]] == ["rsu1", "vehicle1"]
    assert all("python -m calibration.extrinsics" in warning for warning in figures["warnings"])


@pytest.fixture(scope="module")
def wandering(tmp_path_factory):
    """Healthy cameras whose errors last a second, and a scripted bias on one of them."""

    def biased(before):
        fault = Event(at=10, device="rsu1", camera=CameraFault(bias=(0.3, 0)))
        return replace(before, events=sorted([*before.events, fault], key=lambda event: event.at))

    return Run(virtual_run(tmp_path_factory.mktemp("run"), ["cameras.correlation_time=1"], biased), KINDS)


def test_slow_errors_and_a_scripted_bias_are_no_bump(wandering):
    figures = summarize(wandering)
    assert figures["cameras"]["rsu1"]["bias"]["x"] > 0.15
    assert figures["warnings"] == []


def test_a_bump_during_the_run_is_found_despite_outliers(wandering):
    offers = offers_of(wandering)["vehicle2"]
    noise = np.random.default_rng(0).normal(size=(len(offers.time), 2)) @ [1, 1j] * offers.variance**0.5
    noise[::25] += 1.0
    assert bump(wandering, "vehicle2", changed(offers, residual=noise)) is None
    knocked = changed(offers, residual=noise + 0.08 * (offers.time > 15))
    assert bump(wandering, "vehicle2", knocked) == approx(0.08, abs=0.01)


@pytest.mark.parametrize("slow_share", [1.0, 0.5])
def test_no_healthy_camera_in_hundreds_is_taken_for_bumped(wandering, slow_share):
    random = np.random.default_rng(0)
    for name, offers in offers_of(wandering).items():
        slow, fast = random.normal(size=(2, len(offers.time), 50, 2)) @ [1, 1j]
        for row, kept in enumerate(np.exp(-np.diff(offers.time)), 1):
            slow[row] = kept * slow[row - 1] + math.sqrt(1 - kept**2) * slow[row]
        errors = (slow_share**0.5 * slow + (1 - slow_share) ** 0.5 * fast).T * offers.variance**0.5
        assert {bump(wandering, name, changed(offers, residual=error)) for error in errors} == {None}
