import json
import pickle
import shutil
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from experiments.report.intervals import mean_of
from experiments.sweep.grid import plan_grid, split_values
from experiments.sweep.store import claim, read_definition
from experiments.sweep.worker import perform
from testbed.errors import InputError, LabError
from testbed.lab.opening import open_lab
from tests.experiments.small_lab import write_lab
from tests.support import ROOT

FORMATS = ROOT / "tests" / "formats"
VALUES = st.recursive(
    st.integers() | st.text("a,[]{}'\"\\ "),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("a,}"), inner, max_size=2),
    max_leaves=4,
)


@pytest.fixture
def grid(tmp_path):
    write_lab(tmp_path)
    return lambda *variations, settings=(), seeds=1: plan_grid(
        open_lab(tmp_path / "inventory.yaml"), str(tmp_path / "short.yaml"), variations, settings, seeds
    )


@given(st.lists(VALUES, min_size=1, max_size=3))
def test_only_commas_between_values_split(values):
    assert [json.loads(text) for text in split_values(",".join(map(json.dumps, values)))] == values


def test_an_apostrophe_is_no_quote():
    assert split_values("it's, Bob's,'a,b'") == ["it's", "Bob's", "'a,b'"]


def test_every_combination_has_every_seed(grid):
    tasks = grid("level=1,[0.1, 0.2, 0.3, 4e-1]", "selector=all,paper", settings=["seed=7"], seeds=2).tasks
    assert [(task.plan.seed, task.plan.level, task.plan.selector) for task in tasks] == [
        (seed, level, selector)
        for seed in (7, 8)
        for level in (1, [0.1, 0.2, 0.3, 0.4])
        for selector in ("all", "paper")
    ]
    assert len({task.name for task in tasks}) == 8


@pytest.mark.parametrize(
    ("variations", "words"),
    [
        (["level"], "KEY=A,B"),
        (["level=1,,2"], "KEY=A,B"),
        (["level=1,1"], "a value is given twice"),
        (["level=1", "Level=2"], "given twice"),
        (["seed=1,2"], "--seeds N"),
        (["sped=1,2"], "did you mean `speed`"),
        (
            ["speed=0.5,9", "level=1,8"],
            r"(?s)--vary level=8: there is no level 8.*--vary speed=9: .*max_speed",
        ),
    ],
)
def test_mistakes_in_any_combination_are_found_first(grid, variations, words):
    with pytest.raises(InputError, match=words):
        grid(*variations)


def test_a_task_needs_none_of_the_labs_files(grid, tmp_path):
    calibration = shutil.copy(FORMATS / "camera_pose_v1.yaml", tmp_path / "rsu1.yaml")
    inventory = tmp_path / "inventory.yaml"
    inventory.write_text(
        inventory.read_text().replace("camera: {", f"camera: {{calibration: {calibration}, ")
    )
    sent = pickle.dumps(grid(settings=["duration=0.2"]).tasks[0])
    shutil.rmtree(tmp_path)
    outcome = perform(pickle.loads(sent))
    assert outcome.failure is None
    assert json.loads(outcome.files["summary.json"])["service"]["steps"] == 4
    assert "rsu1.yaml" in perform(replace(pickle.loads(sent), files={})).failure


def test_rendered_cameras_take_their_weights_along(grid, tmp_path):
    with (tmp_path / "inventory.yaml").open("a") as inventory:
        inventory.write("    detector: {driver: onnx, weights: cars.onnx}\n")
    with pytest.raises(LabError, match=r"cars\.onnx do not exist"):
        grid("cameras.mode=geometric,rendered")
    (tmp_path / "cars.onnx").write_bytes(b"weights")
    geometric, rendered = grid("cameras.mode=geometric,rendered").tasks
    assert geometric.files == {}
    assert rendered.files == {rendered.plan.devices["rsu1"].detector.weights: b"weights"}


def test_only_the_same_sweep_may_resume(grid, tmp_path):
    def enter(planned, folder=tmp_path / "out", backend="virtual"):
        with claim(folder, planned, backend):
            pass

    first = grid("level=1,2")
    with claim(tmp_path / "out", first, "virtual"), pytest.raises(LabError, match="is running in"):
        enter(first)
    enter(grid("level=1,2", seeds=2))
    for words, attempt in {
        "--seeds 2. Give at least": lambda: enter(first),
        "different sweep: short --vary level=1,2": lambda: enter(grid("level=2,1", seeds=2)),
        "--backend virtual": lambda: enter(grid("level=1,2", seeds=2), backend="bench"),
        "no sweep to resume": lambda: enter(first, tmp_path),
    }.items():
        with pytest.raises(InputError, match=words):
            attempt()
    write_lab(tmp_path, events=["{at: 1, price: 3}"])
    with pytest.raises(InputError, match="have changed since"):
        enter(grid("level=1,2", seeds=2))


def test_the_first_format_opens():
    assert read_definition(FORMATS / "sweep_v1.json").varied["level"] == ["1", "2", "3"]


@given(st.lists(st.integers(-1000, 1000), min_size=2, max_size=30, unique=True))
def test_intervals_are_students(samples):
    mean, interval = mean_of(samples), stats.ttest_1samp(samples, 0).confidence_interval(0.95)
    assert (mean.value - mean.margin, mean.value + mean.margin) == pytest.approx(tuple(interval), abs=1e-9)


def test_one_sample_has_no_interval():
    assert (mean_of([]), mean_of([3.0]).value, mean_of([3.0]).margin) == (None, 3.0, None)
