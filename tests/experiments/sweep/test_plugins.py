"""A sweep's runs get the lab's plug-ins, fresh and in one version."""

import csv
import shutil

import pytest

from experiments.analysis.summary import summarize
from experiments.sweep.grid import plan_grid
from experiments.sweep.sweeping import sweep
from testbed.errors import InputError
from tests.experiments.small_lab import await_line, started
from tests.plugin_labs import PluginLab

pytestmark = pytest.mark.slow

ROUND_ROBIN = """
import itertools, pathlib
from helper import STRIDE
FILES = ["first.txt"]
turn = itertools.count(int(pathlib.Path(__file__).with_name("first.txt").read_text()), STRIDE)
def mine(problem, context):
    context.record(turn=(number := next(turn)))
    return [number % len(problem.names)]
"""
RADAR = "role: rsu, sensor: {kind: ./examples/radar.py:Radar, position: [0, 2.5, 0.3]}"


def make_lab(folder):
    lab = PluginLab(folder, north=RADAR).with_examples().write("robin.py", ROUND_ROBIN)
    lab.write("helper.py", "STRIDE = 1").write("first.txt", "5").plan("selector: robin.py:mine")
    return lab


def grid_of(lab, seeds):
    return plan_grid(lab.lab, str(lab.folder / "s.yaml"), [], [], seeds)


def results(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def test_no_state_leaks_between_runs_and_no_second_version_is_added(tmp_path):
    lab, out = make_lab(tmp_path), tmp_path / "sweep"
    sweep(lab.lab, grid_of(lab, 2), out, None, 1)
    assert [float(row["recorded.target.selector.turn.min"]) for row in results(out)] == [5, 5]
    lab.write("helper.py", "STRIDE = 2")
    with pytest.raises(InputError, match=r"holds runs of another version of robin\.py:mine"):
        sweep(lab.lab, grid_of(lab, 3), out, None, 1)
    lab.write("helper.py", "STRIDE = 1")
    sweep(lab.lab, grid_of(lab, 3), out, None, 1)
    alone = summarize(lab.run("selector: robin.py:mine", "seed: 1"))
    assert float(results(out)[1]["service.rmse.position"]) == alone["service"]["rmse"]["position"]


def test_a_dask_worker_gets_them_with_no_files_in_common(tmp_path):
    lab = make_lab(tmp_path / "lab")
    opened, grid = lab.lab, grid_of(lab, 2)
    shutil.rmtree(lab.folder)
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with started("distributed.cli.dask_scheduler", "--port", 0, *quiet, cwd=tmp_path) as scheduler:
        address = await_line(scheduler, "Scheduler at:").split()[-1]
        with started(
            "distributed.cli.dask_worker", address, "--nthreads", 2, "--no-nanny", *quiet, cwd=tmp_path
        ):
            sweep(opened, grid, tmp_path / "sweep", address, None)
    assert [float(row["recorded.target.selector.turn.max"]) for row in results(tmp_path / "sweep")] == [
        44,
        44,
    ]
