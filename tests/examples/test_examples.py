"""Each example, in lockstep."""

import ast
import json
from importlib import import_module

import numpy as np
import pytest

from experiments.analysis.plugin_values import plugin_series
from experiments.analysis.summary import summarize
from smc.messages import MessageC
from testbed.recording.record_kinds import DriveCommand, Estimate
from tests.plugin_labs import ANCHORS, TARGET, PluginLab
from tests.support import ROOT

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
RELEASED = json.loads((ROOT / "tests/promises/release_1/names.json").read_text())


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.name)
def test_it_is_short_and_imports_only_public_names(file):
    assert len(EXAMPLES) >= 4 and len(file.read_text().splitlines()) < 60
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            assert {alias.name for alias in node.names} <= {"math", "numpy"}
        elif isinstance(node, ast.ImportFrom) and node.module != "collections":
            public = getattr(import_module(node.module), "__all__", ())
            assert all(one.name in public or f"{node.module}:{one.name}" in RELEASED for one in node.names)


def test_the_ukf_finds_a_servos_offset_and_keeps_its_bound(tmp_path):
    lab = PluginLab(tmp_path, target=TARGET + ", virtual: {car: {steering_trim: 0.06}}").with_examples()
    run = lab.run("estimator: {name: examples/ukf.py:Ukf, options: {trust: 30}}", "duration: 10", "level: 3")
    summary = summarize(run)
    service = summary["service"]
    assert summary["recorded"]["target.estimator.offset"]["last"] == pytest.approx(0.06, abs=0.02)
    assert service["cost_per_step"] > 0 and service["rmse"]["position"] < service["onboard_rmse"]["position"]
    assert service["within_certified"]["position"] >= 0.95


def test_the_controller_keeps_to_the_path_and_to_its_grip(tmp_path):
    lab = PluginLab(tmp_path, **dict.fromkeys(ANCHORS)).with_examples()
    controller = "controller: {name: examples/careful.py:Careful, options: {grip: 0.5}}"
    run = lab.run(controller, "duration: 6", "speed: 1.5", "timeline: []", "path: {shape: circle, radius: 2}")
    speeds = [command.speed for command in run.messages(DriveCommand)][60:-1]
    assert np.mean(speeds) == pytest.approx((0.5 * 2) ** 0.5, abs=0.07)
    assert summarize(run)["overall"]["tracking_error"]["rms"] < 0.04
    assert len(plugin_series(run)["target.controller.offset"]) == 120


def test_the_selector_shares_out_what_the_built_in_one_gives_to_the_cheapest(tmp_path):
    twins = {"east": ANCHORS["north"].replace("cost: 1,", "cost: 1.01,"), "west": None}
    lab, level = PluginLab(tmp_path, **twins).with_examples(), "level: [1, 0.15, 1, 1]"
    usual = summarize(lab.run(level))["ledger"]
    run = lab.run(level, "selector: {name: examples/fair_share.py:FairShare, options: {budget: 1.5}}")
    fair = summarize(run)["ledger"]
    assert usual["east"] < 0.3 * usual["north"] and fair["east"] == pytest.approx(fair["north"], rel=0.2)
    spent = plugin_series(run)["target.selector.spent"]
    assert spent[:, 1].tolist() == [sum(one.payments.values()) for one in run.messages(Estimate)]
    assert spent[:, 0] == pytest.approx(0.05 * np.arange(40)) and spent[:, 1].max() == 1.01


def test_the_radar_errs_as_it_declares_and_is_worth_buying(tmp_path):
    radar = (
        "role: rsu, sensor: {kind: examples/radar.py:Radar, position: [0, 2.5, 0.3], options: {along: 0.01}}"
    )
    run = PluginLab(tmp_path, north=radar, east=None, west=None).with_examples().run("duration: 4")
    offers = [offer for offer in run.messages(MessageC, "north") if offer.captured > run.start]
    errors = [offer.measurement.y for offer in offers] - run.truth("target", [o.captured for o in offers])[
        :, :2
    ]
    squares = [e @ np.linalg.solve(o.measurement.V, e) for e, o in zip(errors, offers, strict=True)]
    assert len(offers) > 150 and np.nanmean(squares) == pytest.approx(2, abs=0.4)
    assert np.linalg.eigvalsh(offers[0].measurement.V)[0] == pytest.approx(0.01**2)
    service = summarize(run)["service"]
    assert service["rmse"]["position"] < 0.75 * service["onboard_rmse"]["position"]
