from dataclasses import replace as changed

import numpy as np
import pytest
from msgspec.structs import replace

from devices.readings import Sightings
from experiments.analysis.camera_errors import bump, misplacement, offers_of
from experiments.analysis.summary import summarize
from testbed.bus.messages import Truth
from testbed.recording.record_kinds import Ended
from testbed.schema.inventory import Safety
from tests.labs import fast_summary, replace_inventory, shared_run, shipped_lab


@pytest.fixture
def real():
    """A run that claims to be of real cars, whose shapes nobody measured."""
    run = shared_run("degrade_gps")
    run.manifest = replace(run.manifest, backend="hardware")
    return run


@pytest.mark.parametrize("name", ["rsu1", "vehicle2"])
def test_errors_along_the_line_of_sight_are_no_bump_until_the_shape_is_measured(real, name):
    offers = offers_of(real)[name]
    eye = (
        real.plan.cameras[name]
        if name == "rsu1"
        else real.messages(Truth)[-1].cars[name] @ real.plan.cameras[name]
    )
    heading = np.exp(1j * real.truth("target", offers.time + real.start)[:, 2])
    sight = offers.truth + 0.085 * heading - complex(*eye.position[:2])
    further = changed(offers, residual=offers.residual + 0.12 * sight / abs(sight))
    turned = changed(further, residual=further.residual + 0.04j * sight)
    assert misplacement(real, name, further) > 0.1 and bump(real, name, further) is None
    assert bump(real, name, turned) > 0.1
    real.plan = replace(real.plan, surfaces={name: ["target"]})
    assert bump(real, name, further) > 0.1


def test_the_summary_counts_what_the_guards_dropped_and_corrected(real):
    frames = real._by_kind[Sightings]
    for index in [index for index, (agent, _, _) in enumerate(frames) if agent == "rsu1"][:40]:
        frames[index] = (*frames[index][:2], replace(frames[index][2], without_depth=5, late=True))
    summary = summarize(real)
    counts = [
        summary["cameras"]["rsu1"][key] for key in ("boxes_without_depth", "late_frames", "restamped_frames")
    ]
    assert counts == [200, 40, 0]
    late, dropped, unmeasured = (text for text in summary["warnings"] if text.startswith("rsu1"))
    assert "in 40 of" in late and "in 200 of" in dropped and "not measured the shape of target." in unmeasured


def bumped(folder, *settings, **safety):
    lab = replace_inventory(shipped_lab(), safety=Safety(**safety))
    summary = fast_summary(folder, "degrade_gps", *settings, lab=lab)
    assert summary["cameras"]["rsu1"]["offers"] > 60
    return [name for name, camera in summary["cameras"].items() if camera["bumped"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "duration", "hold"),
    [
        ("{at: 2, imu: {bias: 0.6}}", 10, 0),
        ("{at: 12, mocap: {frozen: true}, device: target}", 14, 0),
        ("{at: 4, mocap: {occluded: true}}, {at: 5, mocap: {frozen: true}}", 10, 2),
    ],
)
def test_another_parts_fault_is_no_bump(tmp_path, events, duration, hold):
    timeline = f"timeline=[{{at: 0, service: request}}, {events}]"
    assert bumped(tmp_path, timeline, f"duration={duration}", hold=hold) == []


def test_there_is_no_verdict_after_a_finding_of_the_cross_check():
    run = shared_run("degrade_gps")
    offers = offers_of(run)["rsu1"]
    shifted = changed(offers, residual=offers.residual + 0.1)
    assert bump(run, "rsu1", shifted)
    run.ended = Ended("aborted", "for whatever reason", "safety")
    assert bump(run, "rsu1", shifted)
    run.ended = replace(run.ended, disagreed=True)
    assert bump(run, "rsu1", shifted) is None
