"""What `fab doctor` says of the files that the hub is to send."""

import pytest

from testbed.deploy.doctor import _files
from tests.labs import lone_car, replace_inventory, shipped_lab


def suggestions(lab, name="target"):
    return [(level, text) for level, text in _files(lab, name) if "have not been measured" in text]


@pytest.mark.parametrize(("backend", "level"), [("hardware", "warning"), ("virtual", "ok")])
def test_it_suggests_measuring_a_car_that_has_no_calibration(backend, level):
    ((found, text),) = suggestions(replace_inventory(lone_car(), backend=backend))
    assert found == level and "`python -m calibration.car --device target`" in text


def test_it_suggests_that_for_no_roadside_unit_and_no_car_that_names_one():
    assert not suggestions(shipped_lab(), "rsu1")
    assert not suggestions(lone_car(calibration="target-car.yaml"))
