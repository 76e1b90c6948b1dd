import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from experiments.analysis.steps import steps_of
from experiments.analysis.summary import summarize
from experiments.analysis.tracking import off_path
from experiments.planning.paths import Waypoints
from testbed.errors import InputError
from testbed.schema.plan import CarPlan
from tests.labs import fast_run, plan_of, replace_inventory, shipped_lab

SQUARE = [(0.0, 0.0), (2.0, 0.0), (2.0, 2.0), (0.0, 2.0)]
LANE = "s;x_mm;height;y_mm;speed km/h\n0;0;9;0;0\n1;1000;9;0;3,6\n2;2000;9;0;7,2\n"


@pytest.fixture
def car(tmp_path, monkeypatch):
    """The target's plan for a `path`, in a folder that holds lane.csv."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lane.csv").write_text(LANE)
    (tmp_path / "bare.txt").write_text("0.5,0.0,1.5\n1.5,0.0,1.5\n2.5,0.0,1.5\n")
    return lambda path, *more: plan_of("degrade_gps", f"path={path}", *more).cars["target"]


def test_a_path_is_scaled_then_turned_then_shifted_and_its_speeds_are_scaled(car):
    plan = car(f"{{file: lane.csv, scale: 0.5, rotate: {math.pi / 2}, shift: [1, -1], speeds: true}}")
    assert np.array(plan.path) == approx(np.array([[1, -1], [1, -0.5], [1, 0]]))
    assert plan.speeds == approx([0.1, 0.5, 1.0]) and plan.speed == approx(1.0)


@pytest.mark.parametrize(
    ("path", "first", "speeds"),
    [
        ("{file: lane.csv}", (0, 0), None),
        ("{file: lane.csv, centre: [0, 1], shift: [0, 1]}", (-1, 2), None),
        ("{file: lane.csv, columns: [y, x_mm], speeds: s}", (0, 0), [0.1, 1, 2]),
        ("{file: bare.txt, columns: [0, 2], speeds: 2}", (0.5, 1.5), [1.5] * 3),
        ("{file: roundabout, scale: 2}", (1.284, 0), None),
        ("{shape: circle, radius: 2, scale: 0.5, centre: [1, 1]}", (0, 1), None),
    ],
)
def test_the_block_s_keys(car, path, first, speeds):
    plan = car(path)
    assert plan.path[0] == approx(first, abs=1e-9) and plan.speeds == speeds


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("{scale: 2}", "either a `file`, or a `shape`"),
        ("{file: lane.csv, radius: 2}", "belongs to a `shape`"),
        ("{shape: oval, speeds: true}", "a shape has no"),
        ("{file: lane.csv, scale: 0}", "more than 0"),
        ("{file: lane.csv, columns: [1, 5]}", "counted from 0 to 4"),
        ("{file: lane.csv, columns: [1, x]}", "one column twice"),
        ("{file: lane.csv, columns: [x, north]}", "no column named `north`; its columns are s, x_mm"),
        ("{file: bare.txt}", "columns: "),
        ("{file: bare.txt, columns: [0, 2], speeds: true}", "give `speeds` the column"),
        ("{file: bare.txt, columns: [0, 2], speeds: 1}", "every speed is 0"),
        ("{file: lane.csv, speeds: true, scale: 2}", "reach 4.00 m/s.*Multiply `scale` by 0.5"),
        ("{file: lane.csv, scale: 3}", "6.00 by 0.00 m"),
    ],
)
def test_a_mistake_names_its_fix(car, path, words):
    with pytest.raises(InputError, match=words):
        car(path)


def test_start_is_metres_along_the_path(car):
    assert car("[[-4, 2], [4, 2]]", "cars.target.start=3").path == [(-1, 2), (4, 2)]
    assert car("{file: lane.csv, speeds: true}", "cars.target.start=1.25").speeds == approx([1.25, 2])
    with pytest.raises(InputError, match=r"cars\.target\.start: 8 m is not on this open path of 8 m"):
        car("[[-4, 2], [4, 2]]", "cars.target.start=8")


@given(st.floats(0, 30) | st.builds(float.__add__, st.sampled_from([2.0, 6.0, 8.0]), st.floats(-2e-6, 2e-6)))
def test_a_lap_from_any_start_is_the_same_lap(start):
    lap = Waypoints(SQUARE, True, [1, 2, 3, 4]).starting_at(start, "")
    side, along = divmod(start % 8, 2)
    expected = complex(*SQUARE[int(side)]) + along * 1j ** int(side)
    assert complex(*lap.points[0]) == approx(expected, abs=1e-5)
    assert lap.length == approx(8, abs=1e-5) and np.diff(lap.corners()[1]).min() > 1e-7
    assert len(lap.speeds) == len(lap.points)


@pytest.mark.parametrize("closed", [False, True])
def test_the_tracking_error_is_the_distance_to_the_line_and_not_to_a_waypoint(closed):
    random = np.random.default_rng(1)
    path = np.cumsum(random.normal(size=(30, 2)), axis=0)
    places = np.cumsum(0.2 * random.normal(size=(200, 2)), axis=0)
    places[7] = np.nan
    corners = np.vstack([path, path[:closed]])
    line = np.linspace(corners[:-1], corners[1:], 1000).reshape(-1, 2) @ [1, 1j]
    expected = [np.abs(line - complex(*place)).min() for place in places]
    found = off_path(CarPlan([tuple(point) for point in path], closed, 1, True), places)
    assert found == approx(expected, abs=5e-3, nan_ok=True)


@pytest.mark.slow
def test_a_race_line_is_driven_at_its_own_speeds_times_the_scale(tmp_path, data):
    file, lab = data / "paths/levine_raceline.csv", shipped_lab()
    lab = replace_inventory(lab, devices={"target": lab.inventory.devices["target"]})
    (tmp_path / "race.yaml").write_text(
        f"duration: 18\npath: {{file: {file}, scale: 0.42, shift: [3.887, -1.764], speeds: true}}"
    )
    run = fast_run(tmp_path / "run", tmp_path / "race.yaml", lab=lab)
    summary, truth = summarize(run), steps_of(run).between(2, 18).truth
    line = 0.42 * np.loadtxt(file, delimiter=";")
    nearest = np.abs((line[:, 1:3] + [3.887, -1.764] - truth[:, None, :2]) @ [1, 1j]).argmin(axis=1)
    assert summary["status"] == "completed" and summary["overall"]["tracking_error"]["max"] < 0.2
    assert np.sqrt(np.mean((truth[:, 3] / line[nearest, 5] - 1) ** 2)) < 0.03
    bends = line[nearest, 5] < 1.6  # where the top speed of 1.76 m/s would be 15 % too fast
    assert truth[bends, 3].mean() == approx(line[nearest[bends], 5].mean(), rel=0.07)
