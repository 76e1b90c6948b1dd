import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from pytest import approx
from scipy import stats

from experiments.report import write_report
from experiments.report.comparison import write_comparison
from experiments.report.fleet import is_followed
from experiments.report.intervals import Difference, difference_table, lowest, pairs
from experiments.report.page import Flagged
from experiments.report.settings import differing, settings_of
from experiments.storage.run_folder import new_manifest
from experiments.sweep.differences import differences_of, write_differences
from experiments.sweep.results import Combination, Result
from testbed.lab.opening import open_lab
from testbed.recording.record_kinds import Ended
from testbed.schema.plan import CarPlan
from tests.browser import visit
from tests.experiments.report.made import Html, circling, plan, truth, write
from tests.labs import plan_of, shipped_lab
from tests.support import ROOT


@given(st.integers(2, 30), st.integers(0, 999))
def test_the_interval_is_that_of_the_paired_t_test_over_the_shared_seeds(count, seed):
    ours, theirs = np.random.default_rng(seed).normal(size=(2, count))
    variant = {n: {"x": value} for n, value in enumerate(ours)} | {98: {"x": 5.0}, 99: {"x": None}}
    baseline = {99: {"x": 1.0}} | {n: {"x": theirs[n]} for n in reversed(range(count))}
    mean = Difference([], variant, baseline).mean("x")
    interval = stats.ttest_rel(ours, theirs).confidence_interval(0.95)
    assert (mean.value - mean.margin, mean.value + mean.margin) == approx((interval.low, interval.high))


@pytest.mark.parametrize(
    ("gains", "text"),
    [
        ([0.01, 0.011], "+10.5 ± 6.4*"),
        ([-0.01, 0.011], "+0.5 ± 133.4"),
        ([0, 0], "0.0 ± 0.0"),
        ([-0.01], "-10.0"),
    ],
)
def test_only_an_interval_that_excludes_zero_is_marked(gains, text):
    ours, theirs = ({n: {"rmse.position": n + on * gain} for n, gain in enumerate(gains)} for on in (1, 0))
    cell = difference_table([], [Difference([], ours, theirs)]).rows[0][1]
    assert cell.replace("\u00a0", " ") == text and isinstance(cell, Flagged) == text.endswith("*")


def test_few_variants_are_all_paired_and_many_with_the_first():
    assert list(pairs(3)) == [(1, 0), (2, 0), (2, 1)] and list(pairs(7)) == [(n, 0) for n in range(1, 7)]


def test_a_sweep_pairs_combinations_that_differ_in_one_key(tmp_path):
    def combination(method, level):
        values, status = {"estimator": method, "level": level}, ["completed"] * 3
        status[0] = "aborted" if (method, level) == ("ours", "2") else "completed"
        figures = [{"x": 10 * seed + (method == "ours") * int(level)} for seed in range(3)]
        return Combination(values, [Result("", values, n, status[n], None, figures[n], []) for n in range(3)])

    write_differences(tmp_path, differences_of([combination(m, n) for m in ("paper", "ours") for n in "12"]))
    assert list(csv.reader((tmp_path / "differences.csv").read_text().splitlines())) == [
        ["variant", "against", "with", "seeds", "x", "x.ci95"],
        ["estimator=ours", "estimator=paper", "level=1", "3", "1.0", "0.0"],
        ["estimator=ours", "estimator=paper", "level=2", "2", "2.0", "0.0"],
        ["level=2", "level=1", "estimator=paper", "3", "0.0", "0.0"],
        ["level=2", "level=1", "estimator=ours", "2", "1.0", "0.0"],
    ]


def test_compared_runs_that_share_seeds_are_paired(tmp_path):
    folders = []
    for method, errors in {"paper": [0.05, 0.10, 0.15, 0.1], "robust": [0.04, 0.091, 0.139, 0.0]}.items():
        for seed, error in enumerate(errors):
            own, ended = plan(estimator=method, seed=seed), Ended("completed" if error else "aborted", None)
            folders.append(write(tmp_path / f"{method}{seed}", circling(own, error=error), own, ended))
    (_, settings, paired), _ = write_comparison(folders, tmp_path, export=False)
    assert settings.rows[:2] == [["estimator", "paper", "robust"], ["seed", "0, 1, 2, 3", "0, 1, 2, 3"]]
    (row,) = paired.rows
    assert row[:5] == ["estimator=robust", "estimator=paper", "served", "3", "-10.0 ±\u00a02.5*"]
    page = Html(tmp_path / "comparison.html")
    assert (
        "-10.0 ± 2.5*" in page.text and "RMSE is that of estimator=robust; aborted" in page.by_id["verdict"]
    )


@pytest.mark.parametrize(
    ("ours", "words"),
    [([0.9, 4.9], "b"), ([0, 5.5], "b (its lead over a may be chance)"), ([1, 5], None), ([2, 6], "a")],
)
def test_a_lead_is_called_one_only_if_the_paired_interval_bears_it_out(ours, words):
    variants = {name: {n: {"x": x} for n, x in enumerate(own)} for name, own in (("a", [1, 5]), ("b", ours))}
    assert lowest(variants, "x") == words


def differences(*settings, name="degrade_gps", lab=None):
    origin = {"backend": "virtual", "host": "lockstep", "inventory": None, "scenario": None}
    plans = plan_of(name), plan_of(name, *settings, lab=lab)
    return {
        name: cells for name, *cells in differing([settings_of(new_manifest(p, **origin)) for p in plans])
    }


def test_every_setting_that_differs_is_shown_and_no_other():
    assert differences("seed=3") == differences("seed=3", name="paper_simulation") == {}
    assert differences("speed=0.7", "noise.heading_variance=0.5", lab=shipped_lab(rsu1={"cost": 9})) == {
        "devices.rsu1.cost": ["2.0", "9"],
        "cars.target.speed": ["0.5", "0.7"],
        "noise.heading_variance": ["0.02", "0.5"],
    }
    assert differences("timeline.1.position.noise=0.3") == {
        "timeline.at 6 s target.position.noise": ["0.11", "0.3"]
    }
    assert differences("estimator=robust").keys() == {"estimator", "noise figures"}
    (ours, theirs), *others = differences("path={shape: circle, centre: [1.667, 0], radius: 1.0251}").values()
    assert ours != theirs and ours.startswith("6.44 m from (0.64, 0.00), 322 points") and not others


def test_a_fault_that_one_run_lacks_shows_what_was_set_and_no_default():
    fault = "{noise: 0.11, correlation_time: 2.5, announced: false}"
    shown = differences("timeline.1.at=7", f"timeline.1.position={fault}")
    assert shown["timeline.at 6 s target"] == ["{position: {noise: 0.11}}", "–"]
    assert shown["timeline.at 7 s target"] == ["–", f"{{position: {fault}}}"]


def test_an_aborted_run_does_not_win_a_comparison_with_a_completed_one(tmp_path):
    whole = write(tmp_path / "whole", circling(plan()), plan())
    cut = write(tmp_path / "cut", circling(plan(), error=0.01, payments={}), plan(), Ended("aborted", "x"))
    write_comparison([cut, whole], tmp_path, export=False)
    said = Html(tmp_path / "comparison.html").by_id["verdict"]
    assert "whole is the most accurate (RMSE 0.050 m) and whole the cheapest" in said


def test_a_leader_s_track_is_drawn_wide_to_show_under_its_follower_s():
    cars = plan_of("intersection", lab=open_lab(ROOT / "experiments/scenarios/labs/intersection.yaml")).cars
    assert [name for name in cars if is_followed(cars, name)] == ["east1", "west1", "north1", "south1"]


@pytest.mark.slow
def test_a_report_on_many_cars_opens_with_all_of_them_and_folds_the_rest(tmp_path, browser):
    circle = [(1.1 * math.cos(n / 100), 1.1 * math.sin(n / 100)) for n in range(628)]
    cars = {"a": CarPlan(circle, True, 1, True), "b": CarPlan([], False, 0, True)}
    many = replace(plan(), cars=cars | {"van": CarPlan([(0, 0), (9, 0)], False, 1, False)})
    records = [*circling(many), *(truth(n / 4, n, 0.25, car="van") for n in range(4))]
    summary = write_report(write(tmp_path, records, many))
    assert summary["targets"]["a"]["overall"]["tracking_error"] == approx({"rms": 0.1, "max": 0.1}, abs=1e-4)
    assert summary["targets"]["b"]["overall"]["tracking_error"] == {"rms": None, "max": None}
    page = visit(browser, (tmp_path / "report.html").as_uri()).page
    assert [page.locator(f"{tag}:visible").count() for tag in ("figure", "table")] == [1, 1]
    rows = [row.split("\t") for row in page.locator("tbody tr:visible").all_inner_texts()]
    assert [(row[0], row[2], row[4]) for row in rows] == [
        ("a", "0.050", "0.100"),
        ("b", "0.050", "–"),
        ("van", "–", "0.250"),
    ]
    page.click("summary:has-text('Map')")
    assert page.is_visible("#map-a") and not page.is_visible("#errors-a")
    assert [
        "reference path" in page.text_content(f"#{name}  svg") for name in ("cars", "map-a", "map-b")
    ] == [True, True, False]
