import cv2
import pytest
import yaml
from matplotlib.figure import Figure

from calibration.common.saving import encode_yaml, save
from testbed.errors import InputError


def test_no_earlier_result_or_picture_is_lost(tmp_path):
    for number in (1, 2, 3):
        save({"number": number}, Figure(figsize=(number, 1), dpi=10), tmp_path / "pose.yaml")
    for number, stem in enumerate(("pose.1", "pose.2", "pose"), 1):
        assert yaml.safe_load((tmp_path / f"{stem}.yaml").read_text()) == {"number": number}
        assert cv2.imread(str(tmp_path / f"{stem}.png")).shape[1] == 10 * number
    assert len(list(tmp_path.iterdir())) == 6


def test_a_folder_is_not_moved_out_of_the_way(tmp_path):
    with pytest.raises(InputError, match="not a file"):
        save({}, Figure(), tmp_path)


def test_the_parser_that_ros_uses_reads_small_numbers_as_numbers():
    assert yaml.safe_load(encode_yaml({"data": [1e-05, -2e-12, 3.0]})) == {"data": [1e-05, -2e-12, 3.0]}
