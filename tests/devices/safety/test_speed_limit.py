import re

import pytest

from experiments.planning.scenario import shipped_scenarios
from testbed.errors import InputError
from testbed.schema.inventory import Arena, Safety, Virtual
from tests.labs import Rig, lone_car, plan_of, replace_inventory, shipped_lab

WIDE = Arena(x=(-50, 50), y=(-50, 50))


def planned(*settings, **inventory):
    lab = replace_inventory(lone_car(wheelbase=0.33, max_speed=8), **{"arena": WIDE} | inventory)
    return plan_of(
        "degrade_gps",
        "path={shape: circle, radius: 2.5}",
        "duration=6",
        "timeline=[]",
        "cars={}",
        *settings,
        lab=lab,
    )


def suggested(*settings, **inventory):
    with pytest.raises(InputError, match="braking distance") as refusal:
        planned(*settings, **inventory)
    return float(re.search(r"Set the speed to ([\d.]+) m/s", str(refusal.value))[1])


@pytest.mark.parametrize(
    "inventory",
    [{}, {"arena": Arena(x=(-2.8, 2.8), y=(-2.8, 2.8))}, {"safety": Safety(hub_timeout=1)}],
    ids=str,
)
def test_a_speed_that_the_guard_would_abort_is_refused_with_one_that_does(inventory, monkeypatch):
    speed = suggested("speed=3", **inventory)
    assert Rig(planned(f"speed={speed}", **inventory)).run().director.ended.reason is None
    monkeypatch.setattr("experiments.planning.fit_to_lab.too_fast", lambda *_: None)
    assert "braking distance" in Rig(planned(f"speed={1.4 * speed}", **inventory)).run().director.ended.reason


def test_a_speed_that_noise_takes_out_of_bounds_is_warned_of(capsys):
    lab = replace_inventory(lone_car(), safety=Safety(hub_timeout=1))

    def abort_at(speed):
        settings = "path={shape: circle, radius: 1.6}", "duration=3", "timeline=[]", "cars={}"
        return Rig(plan_of("degrade_gps", *settings, f"speed={speed}", lab=lab)).run().director.ended.reason

    assert "leaving its path" in abort_at(1.25)
    warning = capsys.readouterr().err
    assert "warning: the guard may stop target for its braking distance" in warning
    assert abort_at(re.search(r"Set the speed to ([\d.]+) m/s", warning)[1]) is None
    assert not capsys.readouterr().err


def test_longer_time_outs_allow_less():
    usual = suggested("speed=3")
    for safety in (Safety(truth_timeout=1), Safety(hub_timeout=1)):
        assert suggested("speed=3", safety=safety) < 0.7 * usual


def test_a_speed_from_the_timeline_is_found_and_one_that_is_never_reached_is_not():
    with pytest.raises(InputError, match=r"timeline.*speed"):
        planned("timeline=[{at: 1, speed: 3}]")
    planned("timeline=[{at: 1, speed: 3}, {at: 1.2, speed: 0.5}]")


def among_cars(*settings, parked=(1.6, -1.85, 1.3), **inventory):
    lab = shipped_lab(vehicle1={"camera": None}, vehicle2={"camera": None, "virtual": Virtual(parked=parked)})
    devices = {name: device for name, device in lab.inventory.devices.items() if name != "rsu1"}
    return plan_of("degrade_gps", *settings, lab=replace_inventory(lab, devices=devices, **inventory))


def test_the_speed_that_would_do_keeps_clear_of_the_other_cars(capsys):
    with pytest.raises(InputError, match=r"Set the speed to 0\.4 m/s") as refusal:
        among_cars("speed=2", safety=Safety(hub_timeout=1))
    assert "does not allow for" not in str(refusal.value)
    rig = Rig(among_cars("speed=0.4", safety=Safety(hub_timeout=1))).run()
    assert rig.director.ended.reason is None and not capsys.readouterr().err


def test_on_hardware_the_advice_names_the_cars_whose_place_is_unknown():
    with pytest.raises(InputError, match="does not allow for vehicle2,"):
        among_cars("speed=2", safety=Safety(hub_timeout=1), backend="hardware")


@pytest.mark.parametrize(
    ("setting", "timeout", "other"),
    [
        ("speed=0.8", 1, "vehicle1"),
        ("speed=1", 1, "vehicle2"),
        ("speed=2", 0.3, "vehicle2"),
        ("cars.vehicle1={path: roundabout, start: 2, speed: 0.2}", 0.3, "vehicle1"),
        ("path=[[-3, -1.8], [4, -1.8]]", 0.3, "vehicle2"),
    ],
)
def test_a_car_that_may_be_stopped_for_another_is_warned_of(setting, timeout, other, capsys):
    among_cars(setting, safety=Safety(hub_timeout=timeout))
    assert f"warning: the guard may stop target for closing on {other}" in capsys.readouterr().err


def test_only_a_certain_stop_for_a_parked_car_is_refused(monkeypatch):
    near = {"parked": (1.6, -1.65, 1.3)}
    with pytest.raises(InputError, match="into the parked vehicle2"):
        among_cars("speed=1.8", **near)
    among_cars("speed=1.8", "duration=0.5", "timeline=[]", **near)
    among_cars("speed=1.8", "timeline=[{at: 0, encoder: {bias: 1}}]", **near)
    monkeypatch.setattr("experiments.planning.fit_to_lab.too_fast", lambda *_: None)
    assert "closing on vehicle2" in Rig(among_cars("speed=1.8", **near)).run().director.ended.reason


@pytest.mark.parametrize("scenario", shipped_scenarios())
def test_no_shipped_scenario_is_warned_of(scenario, capsys):
    plan_of(scenario)
    assert "the guard" not in capsys.readouterr().err
