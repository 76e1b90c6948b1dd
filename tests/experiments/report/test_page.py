import copy
import csv
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from experiments.analysis.summary import KINDS, summarize
from experiments.report import write_report
from experiments.report.comparison import write_comparison
from experiments.report.escape import csv_cell, file_stems, latex
from experiments.report.page import percent
from experiments.report.style import MOST_POINTS, thinned
from experiments.report.time_axis import stretches
from experiments.report.verdict import verdict
from experiments.storage.recorded_run import Run
from testbed.errors import InputError
from testbed.recording.record_kinds import Ended, Health, Hold, Lost, Notice, Served
from testbed.schema.events import CameraFault, Event
from testbed.schema.inventory import Camera, Device, Placement
from tests.browser import visit
from tests.experiments.report.made import BOX, START, Html, circling, estimate, plan, truth, write


def test_chromium_shows_the_report_with_no_error_and_no_request(reported, browser):
    folder, summary = reported
    url = (folder / "report.html").as_uri()
    seen = visit(browser, url)
    assert (seen.errors, seen.requests) == ([], [url])
    assert f"{summary['service']['rmse']['position']:.3f}" in seen.page.inner_text("#verdict")
    for name in ("errors", "map", "purchases", "coverage", "nees", "distributions", "residuals", "timeline"):
        assert seen.page.locator(f"#{name} svg").bounding_box()["height"] > 100
    assert seen.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert json.loads((folder / "summary.json").read_text()) == summary


def sentence(folder, records, **origin):
    text, tone = verdict(summarize(Run(write(folder, records, plan(), **origin), KINDS)))
    return text.replace("\u00a0", " "), tone


@pytest.mark.parametrize(
    ("run", "origin", "words", "tone"),
    [
        ({}, {}, "On the virtual backend, the service cut position RMSE from 0.500 to 0.050 m", "good"),
        ({}, {"backend": "hardware"}, "On the hardware backend", "good"),
        ({}, {"host": "replay"}, "the car's path is the recorded one", "good"),
        ({"error": 0.3}, {}, "did not hold: the position error was inside it on only 0.0 %", "bad"),
        ({"error": 0.6, "certified": [1] * 4, "requested": [1] * 4}, {}, "raised position RMSE", "neutral"),
        ({"certified": [0.3] * 4}, {}, "met the requested level on only 0.0 %", "neutral"),
        ({"requested": None}, {}, "without the service", "neutral"),
        ({"requested": None, "error": 0.3}, {}, "did not hold", "bad"),
        ({}, {"ended": Ended("aborted", "a low battery")}, "after 1.0 s. Reason: a low battery.", "bad"),
        ({"error": 0.3}, {"ended": None}, "until then the certified bound did not hold", "bad"),
    ],
)
def test_the_verdict_says_what_happened(tmp_path, run, origin, words, tone):
    text, got = sentence(tmp_path, circling(plan(), **run), **origin)
    assert (words in text, got) == (True, tone), text


def test_the_verdict_tells_of_holds(tmp_path):
    holds = [("runner", end, Hold(START + end - 0.1, START + end, "no truth")) for end in (0.2, 0.45)]
    text, _ = sentence(tmp_path, [*circling(plan()), *holds])
    assert text.endswith("The cars waited for 0.2 s in 2 holds, whose steps count in no figure.")


def test_the_verdict_owns_up_when_tuning_alone_did_better(reported):
    summary = copy.deepcopy(reported[1])
    tuned = summary["service"]["tuned_onboard_rmse"]
    assert f"fitted Q reached {tuned['position']:.3f}\u00a0m and bought nothing." in verdict(summary)[0]
    tuned["position"] = summary["service"]["rmse"]["position"] + 0.001
    assert "fitted Q" not in verdict(summary)[0]


def test_the_verdict_finds_a_failure_that_pooling_hides(tmp_path):
    records = [estimate(0, (0.3, 0, 0, 0), requested=BOX, offered=["a"])]
    records += [truth(0), *[estimate(0, requested=BOX)] * 30]
    assert "only 0.0 % of steps with an offer" in sentence(tmp_path, records)[0]


def test_the_verdict_names_the_one_target_for_which_the_bound_failed(tmp_path):
    records = [truth(0), *[estimate(0, requested=BOX)] * 30]
    records += [truth(0, car="other"), estimate(0, (0.3, 0, 0, 0), "other", requested=BOX)]
    text, _ = verdict(summarize(Run(write(tmp_path, records, plan(["car", "other"])), KINDS)))
    assert "in all, but did not hold for every target" in text and "of other's served steps" in text


def test_a_troubled_real_time_run_shows_its_gaps_stops_and_timing(tmp_path):
    events = [Event(at=1, device="camera", camera=CameraFault(blind=True))]
    troubled = plan(duration=4.0, dt=0.05, events=events)
    notices = [
        (1.5, Notice("lost", "camera", "")),
        (2.5, Notice("back", "camera", "")),
        (3.9, Notice("safety", "", "car left the arena")),
        (4.2, Notice("alarm", "car", "car is still moving")),
        (4.3, Lost("camera", 12)),
    ]
    records = [*circling(troubled, round_trip=0.002), *(("runner", *notice) for notice in notices)]
    records += [("center", 1, Served(0.001)), ("car", 1, Health(0.0004)), ("car", 2, Health(0.0002))]
    write_report(write(tmp_path, records, troubled, Ended("aborted", "car left the arena"), host="real time"))
    page = Html(tmp_path / "report.html")
    assert "aborted" in page.by_id["verdict"]
    assert "agent lost" in page.by_id["errors"] and "safety stop" in page.by_id["errors"]
    assert "deadline, 50 ms" in page.by_id["timing"] and "car" in page.by_id["clocks"]
    for words in ("Alarm: car is still moving", "1.50 to 2.50", "camera: blind", "12 from camera"):
        assert words in page.text


@pytest.mark.parametrize(
    ("records", "started", "words"),
    [
        ([], False, "aborted with no step to judge. Reason: rsu1 never answered."),
        ([estimate(0, requested=BOX, missed=True)], True, "aborted after 0.2 s"),
    ],
)
def test_a_run_that_never_started_or_has_no_truth_gets_a_report(tmp_path, records, started, words):
    ended = Ended("aborted", "rsu1 never answered")
    write_report(write(tmp_path, records, plan(), ended, started, host="real time"))
    assert words in Html(tmp_path / "report.html").by_id["verdict"]


@pytest.mark.slow
def test_a_data_set_s_targets_each_get_their_figures_and_the_credit_is_shown(tmp_path):
    robots = plan(["robot1", "robot2"], duration=400.0)
    origin = {"backend": "dataset", "host": "dataset", "source": "UTIAS MRCLAM, Leung et al."}
    write_report(write(tmp_path, circling(robots), robots, **origin))
    page = Html(tmp_path / "report.html")
    assert {"errors-robot1", "errors-robot2", "map-robot2", "purchases-robot2"} <= page.by_id.keys()
    assert "dataset backend" in page.by_id["verdict"] and origin["source"] in page.text


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return (
        write(tmp_path_factory.mktemp("whole"), circling(plan(duration=2.0)), plan(duration=2.0)) / "run.mcap"
    )


@settings(max_examples=120)
@given(st.data())
def test_a_recording_cut_at_any_byte_is_aborted_or_a_clear_error(whole, data):
    content, cut = whole.read_bytes(), whole.with_name("cut.mcap")
    cut.write_bytes(content[: data.draw(st.sampled_from(range(len(content))))])
    try:
        summary = summarize(Run(cut, KINDS))
    except InputError as error:
        assert re.search("cut.mcap (is not a recording|ends before its manifest)", str(error))
        return
    if summary["status"] == "completed":  # only the index at the end was lost
        assert summary == summarize(Run(whole, KINDS))
    else:
        assert "aborted" in verdict(summary)[0]


def test_half_a_recording_gives_an_aborted_report_of_what_is_left(tmp_path):
    file = write(tmp_path, circling(plan(duration=20.0)), plan(duration=20.0)) / "run.mcap"
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    summary = write_report(tmp_path)
    assert summary["status"] == "aborted" and 20 < summary["service"]["steps"] < 80
    assert "cut short" in Html(tmp_path / "report.html").by_id["verdict"]


CAR, SENSOR, PHASE = "=1+1 <b>$^$", "_<i>$\\x$&%", "@<script>alert(1)</script>\\input{x}"


@pytest.mark.slow
def test_names_stay_plain_text_in_every_output(tmp_path, browser):
    devices = {SENSOR: Device(role="rsu", camera=Camera(pose=Placement()))}
    odd = plan([CAR], name=PHASE, devices=devices, events=[Event(at=0.25, phase=PHASE)])
    folder = write(tmp_path / "<u>$^$", circling(odd, SENSOR), odd)
    write_report(folder, export=True)
    other = write(tmp_path / "=other", circling(odd, SENSOR), replace(odd, seed=1))
    write_comparison([folder, other], tmp_path, export=True)

    seen = visit(browser, (folder / "report.html").as_uri())
    assert (seen.errors, seen.page.title()) == ([], PHASE)
    assert seen.page.locator("script, i, svg b, td b").count() == 0
    for figure, name in {"errors": PHASE, "map": SENSOR, "purchases": SENSOR, "timeline": CAR}.items():
        assert name in seen.page.text_content(f"#{figure} svg")
    compared = Html(tmp_path / "comparison.html")
    assert not {"u", "script"} & compared.tags and folder.name in compared.by_id["accuracy"]

    with (folder / "export/series.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["target"], last["phase"], last[f"paid_{SENSOR}"]) == (f"'{CAR}", f"'{PHASE}", "1.5")
    assert r"\textbackslash{}input\{x\} & 3 &" in (folder / "export/summary.tex").read_text()
    assert r"\$\textasciicircum{}\$ & 4 &" in (tmp_path / "export/comparison.tex").read_text()
    assert (folder / "export/1_1_b_estimate.tum").is_file()


@given(st.text(alphabet="\\{}$&#%_^~[]*a \n"))
def test_latex_leaves_no_special_character_active(text):
    assert re.fullmatch(r"(\\text[a-z]+\{\}|\\[{}$&#%_]|\{[][*]\}|[a ])*", latex(text))


def test_only_text_that_a_spreadsheet_would_run_is_quoted():
    cells = ["-1", "\t=x", "+a", "a=b", -1.5, None, float("nan")]
    assert [csv_cell(cell) for cell in cells] == ["'-1", "' =x", "'+a", "a=b", "-1.5", "", ""]


def test_file_stems_stay_apart_and_in_their_folder():
    assert list(file_stems(["a b", "A:B", "../..", "é"]).values()) == ["a_b", "A_B_", "unnamed", "unnamed_"]


def test_a_near_miss_is_not_rounded_up_to_its_target():
    shown = [percent(share).split()[0] for share in (0.94996, 0.95, 0.9999, 0.99166, 19 / 20)]
    assert shown == ["94.9", "95.0", "99.9", "99.2", "95.0"]


def test_a_long_line_is_thinned_without_losing_a_spike_or_a_gap():
    values = np.zeros(100_001)
    values[12_345], values[50_000] = 7, np.nan
    times, kept = thinned(np.arange(len(values)), values)
    assert len(kept) <= MOST_POINTS and times[kept == 7] == [12_345] and np.isnan(kept).any()


def test_chosen_steps_join_into_stretches():
    assert stretches(np.arange(5.0), np.array([1, 1, 0, 0, 1], bool), 1.0) == [(0, 2), (4, 5)]
