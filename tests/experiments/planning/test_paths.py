import json
import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.planning.paths import Shape, Waypoints, check_path, load_path
from testbed.errors import InputError
from testbed.schema.inventory import Arena, Device

CAR = Device(role="vehicle", rigid_body=1)  # turns no tighter than 0.17 / tan 0.7 = 0.202 m
BEND = [(0.0, 0.0), (1.0, 0.5), (0.5, 2.0)]


def load(spec):
    return load_path(spec, Path())


def saved(folder, name, text):
    (folder / name).write_text(text)
    return load_path(name, folder)


def test_the_roundabout_runs_anticlockwise_from_its_westmost_point():
    path = load("roundabout")
    assert path.closed
    assert path.points[0] == pytest.approx((0.642, 0))
    assert path.points[1][1] == pytest.approx(-0.02, abs=1e-3)
    assert [math.dist(point, (1.667, 0)) for point in path.points] == pytest.approx([1.025] * 322)


@settings(max_examples=25)
@given(st.sampled_from(["circle", "oval", "eight"]), st.floats(0.3, 100), st.floats(-4, 4), st.booleans())
def test_shapes_are_smooth_loops_of_the_right_length_and_sense(kind, radius, yaw, clockwise):
    path = load(Shape(shape=kind, centre=(3, -1), radius=radius, length=1.5, yaw=yaw, clockwise=clockwise))
    length = math.tau * radius * (2 if kind == "eight" else 1) + (3 if kind == "oval" else 0)
    points = np.array(path.points) @ [1, 1j] - (3 - 1j)
    steps = np.roll(points, -1) - points
    assert path.length == pytest.approx(length, rel=1e-3)
    assert abs(steps) == pytest.approx(max(0.02, length / 5000), rel=0.02)
    assert abs(np.angle(np.roll(steps, -1) / steps)).max() < 1.01 * abs(steps[0]) / radius
    assert (np.angle(steps[1] / steps[0]) < 0) == clockwise
    assert points[0] / abs(points[0]) == pytest.approx(-np.exp(1j * yaw))
    assert abs(points.mean()) < 1e-3 * radius


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", '{"Y": [0, 0.5, 2, null], "X": [0, 1, 0.5, NaN], "tags": ["a"]}'),
        ("a.json", "// exported today\n[[0, 0], [1, 0.5], [1, 0.5], [0.5, 2]]"),
        ("a.json", '{"Waypoints": [{"y": 0, "x": 0}, {"x": 1, "y": "0.5", "v": 1}, {"x": 0.5, "y": 2}]}'),
        ("a.json", '{"units": "mm", "points": [[0, 0], [1000, 500], [500, 2000]]}'),
        ("a.txt", '{"x_cm": [0, 100, 50], "y_cm": [0, 50, 200]}'),
        ("a.yaml", "points:\n- [0, 0]\n- [1, 0.5]\n- [5e-1, 2]"),
        ("a.csv", "# s_m; x_m; y_m\n0;0;0\n1;1;0.5\n2;0.5;2"),
        ("a.csv", "0,0\n1,0.5\nNaN,NaN\n1,0.5\n0.5,2\nNaN,NaN"),
        ("a.csv", "0,0,1.5\n1,0.5,1.5\n0.5,2,1.5"),
        ("lane", "Pos X\tPos Y\n0\t0\n1\t0,5\n0,5\t2"),
    ],
)
def test_every_form_gives_the_same_points(tmp_path, name, text):
    assert saved(tmp_path, name, text) == Waypoints(BEND, closed=False)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"X": [0, 1, 2], "Y": [0, 1]}', "`X` has 3 and `Y` has 2"),
        ("a.json", '{"X": [0, 1],\n"X": [0, 2], "Y": [0, 1]}', "duplicate key, on lines 1 and 2"),
        ("a.json", '{"X": [0, true], "Y": [0, 1]}', "item 2: column `X`: `True` is not a number"),
        ("a.json", "[[0, 1, 2, 3], [0, 0, 1, 1]]", "two long lists"),
        ("a.json", '{"X": [0, 1],\n"Y": [0, 1', "a.json:2: a bracket"),
        ("a.json", '{"speed": 1}', "holds no points"),
        ("a.csv", "x,y\n0,0\n1,\n2,2", "a.csv:3: has only one of x and y"),
        ("a.csv", "1,1\n1,1", "two different points"),
        ("a.csv", "0,0\n0.1,0\nNaN,NaN\n3,0\n3.1,0", "a.csv:3: .* two pieces that are 2.90 m apart"),
        ("a.csv", "0,1.5,2\n1,1.4,2\n2,1.3,2", "may be a time, a distance or an index"),
        ("a.csv", "1,5,2,5\n0,9,2,6", "commas may be decimal marks"),
        ("a.csv", "0,1\n3.0,2\n3.1,2\n3.2,2", "a.csv:1: `0,1` may number the columns"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        saved(tmp_path, name, text)


def test_a_misspelt_built_in_lists_the_names():
    with pytest.raises(InputError, match="built-in paths are roundabout, circle"):
        load("roundabot")


def test_closedness_comes_from_the_ends_or_from_the_file(tmp_path):
    square, ring = [(0, 0), (1, 0), (1, 1), (0, 1)], load("circle").points
    assert (load(square).closed, load(square).length) == (False, 3)
    assert load([*square, (0, 0)]) == Waypoints(square, closed=True)
    assert saved(tmp_path, "a.json", json.dumps({"closed": True, "points": square})).length == 4
    assert load(ring).closed
    assert not load(ring[:-10]).closed
    assert not load([(0, 0), (0.01, 0), (0.02, 0)]).closed


@pytest.mark.parametrize(
    ("name", "count", "length", "closed"),
    [
        ("roundabout_lane_two.json", 643, 6.44, True),
        ("belt_lane_three.json", 2567, 25.65, True),
        ("36_38.csv", 88, 0.87, False),
        ("Oschersleben_raceline.csv", 1252, 250.28, True),
    ],
)
def test_real_lanes_load_and_can_be_driven(data, name, count, length, closed):
    path = load_path(name, data / "paths")
    assert (len(path.points), round(path.length, 2), path.closed) == (count, length, closed)
    check_path(path, name, CAR, Arena() if length < 100 else Arena(x=(-99, 99), y=(-99, 99)))


def test_a_path_that_leaves_the_arena_is_refused_at_its_first_point_outside():
    with pytest.raises(InputError, match=r"lane: the path leaves the arena at point 2, \(1.000, 3.000\)"):
        check_path(load([(0, 0), (1, 3), (2, 9)]), "lane", CAR, Arena())


@pytest.mark.parametrize("radius", [0.02, 0.34 / math.tau, 0.1, 0.195])
def test_a_circle_tighter_than_the_car_turns_is_refused(radius):
    with pytest.raises(InputError, match=rf"radius is {radius:.3f} m and the car needs 0.202 m"):
        check_path(load(Shape(shape="circle", radius=radius)), "lane", CAR, Arena())


def test_a_circle_just_wide_enough_and_a_square_corner_pass():
    check_path(load(Shape(shape="circle", radius=0.21)), "lane", CAR, Arena())
    check_path(load([(0, 0), (1, 0), (1, 1)]), "lane", CAR, Arena())


@pytest.mark.parametrize(
    "corners", [[(0, 0), (2, 0), (0, 0.5)], [(0, 0), (2, 0), (1, 0)], [(2, 0), (0, 0.5), (0, -0.5), (2, 0)]]
)
@pytest.mark.parametrize("points_a_side", [2, 200])
def test_a_hairpin_is_found_where_it_is_even_at_the_seam(corners, points_a_side):
    points = np.concatenate([np.linspace(a, b, points_a_side) for a, b in pairwise(corners)])
    with pytest.raises(InputError, match=r"steer near \((2\.00|1\.9\d)\d, -?0\.0"):
        check_path(load(points.tolist()), "lane", CAR, Arena())
