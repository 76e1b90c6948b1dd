import re

import pytest

from testbed.errors import InputError
from testbed.schema.inventory import Arena, Safety
from tests.labs import Rig, lone_car, plan_of, replace_inventory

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


def test_longer_time_outs_allow_less():
    usual = suggested("speed=3")
    for safety in (Safety(truth_timeout=1), Safety(hub_timeout=1)):
        assert suggested("speed=3", safety=safety) < 0.7 * usual


def test_a_speed_from_the_timeline_is_found_and_one_that_is_never_reached_is_not():
    with pytest.raises(InputError, match=r"timeline.*speed"):
        planned("timeline=[{at: 1, speed: 3}]")
    planned("timeline=[{at: 1, speed: 3}, {at: 1.2, speed: 0.5}]")
