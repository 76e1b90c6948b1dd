"""`--set` on a key within a value that the file gives as a name alone."""

from pathlib import Path

import pytest

from experiments.planning.paths import PathBlock
from experiments.planning.scenario import Scenario, apply_settings, read_scenario
from testbed.files import parse_document


@pytest.mark.parametrize(
    ("text", "settings", "block"),
    [
        ("path: oval", "path.scale=0.9", PathBlock("oval", scale=0.9)),
        ("speed: 1", "path.scale=0.9 path.rotate=1", PathBlock("roundabout", scale=0.9, rotate=1)),
        ("path: {shape: oval}", "path.scale=0.9 path=eight", PathBlock("eight", scale=0.9)),
        ("path: oval", "path.scale=2 path.radius=1", PathBlock(shape="oval", scale=2, radius=1)),
        ("path: oval", "path.radius=1 path.shape=circle", PathBlock(shape="circle", radius=1)),
        ("path: oval", "path.file=a.csv", PathBlock("a.csv")),
        ("cars: {a: {path: a.csv}}", "cars.a.path.scale=2", PathBlock("a.csv", scale=2)),
        ("path: {file: oval, rotate: 1}", "cars.a.path.scale=2", PathBlock("oval", scale=2, rotate=1)),
    ],
)
def test_a_path_keeps_its_name(tmp_path, text, settings, block):
    (tmp_path / "s.yaml").write_text(text)
    scenario = read_scenario(tmp_path / "s.yaml", settings.split()).scenario
    assert (scenario.cars["a"].path if scenario.cars else scenario.path) == block


def test_its_file_is_found_from_where_it_was_named(tmp_path):
    (file := tmp_path / "s.yaml").write_text("path: a.csv")
    for key in ("path", "cars.a.path"):
        assert read_scenario(file, [f"{key}.scale=2"]).folder_of(f"{key}.file") == tmp_path
        assert read_scenario(file, [f"{key}.scale=2", "path=b.csv"]).folder_of(f"{key}.file") == Path()


def test_a_log_keeps_its_name():
    document = parse_document("truth: a.csv\nodometry: b.csv", "logs")
    apply_settings(document, ["truth.time_offset=1", "odometry.topic=/odom", "odometry.bag=c"], Scenario())
    assert document.data == {
        "truth": {"file": "a.csv", "time_offset": 1},
        "odometry": {"topic": "/odom", "bag": "c"},
    }
