"""The certified bound where cameras are late, links lossy, and sensors wrong or gone."""

import json

import pytest

from experiments.analysis.steps import steps_of
from experiments.analysis.summary import summarize
from tests.labs import shared_run, shared_summary
from tests.support import command

SCENARIOS = ["urban_gps", "fast_lap", "lossy_link", "faulty_rsu", "gps_outage"]
SEEDS = [pytest.param(seed, marks=[pytest.mark.long] if seed else []) for seed in range(10)]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.slow
def test_robust_keeps_the_error_in_its_certified_box(name, seed):
    summary = shared_summary(name, f"seed={seed}", "estimator=robust")
    service = summary["service"]
    assert (summary["status"], summary["warnings"]) == ("completed", [])
    assert service["within_certified"]["position"] >= 0.95
    assert service["rmse"]["position"] < service["onboard_rmse"]["position"]


@pytest.mark.parametrize("name", SCENARIOS[1:])
@pytest.mark.slow
def test_the_onboard_sensors_alone_meet_no_level(name):
    summary = shared_summary(name, "selector=none", "level=1", "duration=8", "settle=6")
    assert summary["service"]["steps"] == 40 and summary["service"]["level_met"] == 0


@pytest.mark.parametrize("name", SCENARIOS[1:])
@pytest.mark.slow
def test_paper_completes_them_too_but_its_bound_fails_on_late_or_wrong_cameras(name):
    summary = shared_summary(name, "estimator=paper")
    assert summary["status"] == "completed"
    assert (summary["service"]["within_certified"]["position"] < 0.9) == (name in ("fast_lap", "faulty_rsu"))


@pytest.mark.slow
def test_a_faulty_camera_is_not_paid_until_it_recovers():
    run = shared_run("faulty_rsu")
    steps = steps_of(run)
    paid = {
        phase: sum("rsu1" in step.payments for step in steps[steps.phase == phase].records)
        for phase in ("assisted", "faulty", "repaired")
    }
    assert paid["assisted"] > 10 and paid["faulty"] <= 3 and paid["repaired"] > 10
    assert summarize(run)["cameras"]["rsu1"]["rejected"] > 200


@pytest.mark.slow
def test_mrclam_is_written_as_an_ordinary_run(tmp_path, data):
    done = command(
        "experiments.mrclam",
        data / "mrclam6",
        "--robot",
        2,
        "--out",
        tmp_path,
        "--gps-trace",
        data / "gnss/ublox_berlin.csv",
        "--level",
        1,
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert list(summary["targets"]) == ["robot2"] and summary["selector"] == "all"
    assert 0 < summary["observed"]["steps"] < summary["service"]["steps"]
    assert summary["observed"]["rmse"]["position"] < summary["observed"]["onboard_rmse"]["position"]
    assert all(word in (tmp_path / "report.html").read_text() for word in ("Leung", "ublox_berlin.csv"))


@pytest.mark.parametrize(
    "flags",
    [
        ("--robot", 6),
        ("--estimator", "best"),
        ("--selector", "best"),
        ("--level", 9),
        ("--certificate", "best"),
    ],
)
def test_mrclam_refuses_bad_flags_and_leaves_nothing(tmp_path, data, flags):
    done = command("experiments.mrclam", data / "mrclam6", *flags, cwd=tmp_path)
    assert done.returncode == 2 and "choose from" in done.stderr and not list(tmp_path.iterdir())
