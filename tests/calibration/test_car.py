"""`calibration.car` against virtual cars whose true figures it never sees."""

import json
from pathlib import Path
from random import Random

import pytest

from calibration.procedures.car_course import course
from calibration.procedures.car_drive import _drive, measure_car
from calibration.solvers.car_nudge import check_nudge
from experiments import run_experiment
from testbed.errors import InputError, LabError
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.schema.inventory import Arena, Drive
from tests.labs import assert_main_job, lone_car, plan_of, replace_inventory, shipped_lab
from tests.support import command

SAMPLE = Path(__file__).parents[1] / "formats/car_v1.yaml"
WORST = {
    "steering_trim": -0.08,
    "steering_gain": 0.8,
    "speed_gain": 1.2,
    "dead_band": 0.2,
    "imu_reversed": True,
}
LAGS = 0.08  # the mean of the virtual motor's and servo's


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_found(found, flaws):
    print(found, flaws)
    assert found["steering_trim"] == pytest.approx(flaws["steering_trim"], abs=0.01)
    assert found["dead_band"] == pytest.approx(flaws["dead_band"], abs=0.03)
    assert found["delay"] == pytest.approx(LAGS + flaws.get("dead_time", 0), abs=0.03)
    assert found["braking"] == pytest.approx(flaws.get("braking", 4), rel=0.2)
    assert found["imu_reversed"] == flaws["imu_reversed"]
    for gain in ("steering_gain", "speed_gain"):
        assert found[gain] == pytest.approx(flaws[gain], rel=0.03)


@pytest.mark.slow
def test_the_worst_car_is_measured_and_then_does_the_main_job():
    inventory = Path("inventory.yaml")
    text = (TEMPLATE / inventory).read_text()
    inventory.write_text(
        text.replace("    wheelbase:", f"    virtual: {{car: {json.dumps(WORST)}}}\n    wheelbase:")
    )
    done = command("calibration.car", "--device", "target", "--fast", "--json")
    assert done.returncode == 0, done.stderr
    assert_found(json.loads(done.stdout), WORST)
    assert "calibration: calibrations/target-car.yaml" in done.stderr
    inventory.write_text(inventory.read_text().replace("# calibration:", "calibration:"))
    summary = run_experiment("degrade_gps", fast=True)
    assert_main_job(summary)
    assert not summary["warnings"]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_any_car_in_the_range_is_measured(seed):
    draw = Random(seed).uniform
    flaws = {
        "steering_trim": draw(-0.08, 0.08),
        "steering_gain": draw(0.8, 1.2),
        "speed_gain": draw(0.8, 1.2),
        "dead_band": draw(0, 0.2),
        "imu_reversed": seed % 2 == 0,
        "dead_time": seed % 3 * 0.05,
        "braking": draw(1.5, 4),
    }
    drive = Drive(driver="vesc" if seed % 4 == 3 else "kmc", port="/dev/ttyS0")
    figures = measure_car(lone_car(flaws, drive=drive), "target", None, True)[0].figures
    assert_found({key: getattr(figures, key) for key in figures.__struct_fields__}, flaws)


@pytest.mark.parametrize(
    ("flaws", "why"),
    [
        ({"steering_gain": -1}, "steering is likely reversed"),
        ({"steering_gain": 0}, "servo is likely off"),
        ({"steering_gain": 0, "steering_trim": 0.08}, "servo is likely off"),
        ({"steering_gain": -0.8, "steering_trim": 0.08, "speed_gain": 0.8}, "steering is likely reversed"),
        ({"dead_band": 0.5}, "stands below 0.4 m/s"),
        ({"speed_gain": -1}, "motor is reversed"),
    ],
)
def test_a_broken_car_is_refused_after_a_few_centimetres(flaws, why):
    with pytest.raises(LabError, match=f"target was not calibrated: .*{why}"):
        measure_car(lone_car(flaws), "target", None, True)
    assert [run.name.rpartition("-")[2] for run in Path("runs").iterdir()] == ["calibrate_nudge"]


@pytest.mark.parametrize("driver", ["kmc", "vesc", "twist"])
@pytest.mark.parametrize("trim", [-0.08, 0.08])
def test_no_trim_in_the_range_is_taken_for_a_broken_servo(driver, trim):
    flaws = WORST | {"steering_trim": trim, "speed_gain": 0.8}
    lab = lone_car(flaws, drive=Drive(driver=driver, port="/dev/ttyS0"), max_steering=0.3)
    check_nudge(_drive(lab, course(lab, "target", None, True)[0], "target", True))


def test_the_course_is_slow_and_short_and_keeps_to_the_room_there_is():
    nudge, laps = course(shipped_lab(), "vehicle1", None, True)
    assert list(laps.cars) == ["vehicle1"] and 50 < nudge.duration + laps.duration < 70
    assert max(move.speed for move in laps.cars["vehicle1"].moves) < 1
    course(replace_inventory(lone_car(), arena=Arena(x=(0, 2), y=(0, 3))), "target", None, True)
    with pytest.raises(InputError, match="needs a clear floor of"):
        course(replace_inventory(lone_car(), arena=Arena(x=(0, 2), y=(0, 2))), "target", None, True)


@pytest.mark.parametrize(("assumed", "used"), [(3.0, 2.5), (2.0, 2.0)])
def test_a_file_of_version_1_reaches_the_plan_and_only_lowers_the_braking(assumed, used):
    plan = plan_of("degrade_gps", lab=shipped_lab(target={"calibration": str(SAMPLE), "braking": assumed}))
    assert plan.devices["target"].braking == used
    assert (plan.cars["target"].figures.steering_trim, plan.cars["target"].figures.imu_reversed) == (
        -0.08,
        True,
    )


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("device: target", "device: other", "measured on other"),
        ("yaw_sign: -1", "yaw_sign: 1", "measured with `yaw_sign` 1"),
        ("version: 1", "version: 2", "version"),
        ("speed_gain: 1.2", "speed_gain: 0", "speed_gain"),
        ("speed_gain: 1.2", "speed_gain: .nan", "speed_gain"),
    ],
)
def test_a_file_that_does_not_fit_the_car_is_refused(old, new, why):
    Path("car.yaml").write_text(SAMPLE.read_text().replace(old, new))
    text = (TEMPLATE / "inventory.yaml").read_text()
    Path("inventory.yaml").write_text(text.replace("# calibration: calibrations/target-", "calibration: "))
    with pytest.raises(InputError, match=why):
        open_lab().check_files()


@pytest.mark.slow
@pytest.mark.parametrize(("braking", "shown"), [(4, False), (1.5, True)])
def test_a_slow_cars_braking_is_right_or_called_a_lower_bound(braking, shown, capsys):
    lab = lone_car({"speed_gain": 0.8, "dead_band": 0.2, "braking": braking}, max_speed=0.4)
    found = measure_car(lab, "target", None, True)[0]
    assert ("only a lower bound" in capsys.readouterr().err) == found.fit["braking_is_lower_bound"] != shown
    assert (0.8 * braking if shown else 0) < found.figures.braking < (1.2 if shown else 1) * braking
